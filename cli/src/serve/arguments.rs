//! The settings of `mlipd serve`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure};
use mlipd_atoms::Precision;
use mlipd_models::source::{DEFAULT, Source, expand_home};
use mlipd_server::{AccessFiles, Capacity, EmbeddingFile, Memory, Origin, Wanted};

use crate::log;
use crate::options::Compute;
use crate::settings::{File, split_name};
use crate::values::{bytes, seconds, term};

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file of settings and models. Its models are read again on SIGHUP, and when it changes
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A model to serve: a name from `mlipd models`, a path, a URL or none; A,B,C is a committee. May be repeated [default: 7net-0]
    #[arg(long, value_name = "[NAME=]SOURCE", value_parser = named_source)]
    model: Vec<(String, Vec<Source>)>,
    /// A term for every request to one of those models, or to each, such as d3:pbe or coulomb:pme. May be repeated
    #[arg(long, value_name = "[NAME=]TERM", value_parser = named_term)]
    term: Vec<(Option<String>, String)>,
    /// An EMLE model, whose file may be followed by #alpha_mode=species or #alpha_mode=reference. May be repeated
    #[arg(long, value_name = "[NAME=]FILE.mat", value_parser = embedding)]
    pub embedding: Vec<EmbeddingFile>,
    /// HOST:PORT or unix:PATH. Port 0 takes a free one. May be repeated
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:50051", value_parser = address, value_delimiter = ',')]
    pub listen: Vec<String>,
    /// One more address, which serves gRPC health alone, without TLS
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub probe_listen: Option<String>,
    #[command(flatten)]
    pub compute: Compute,

    /// A TOML file of the tokens that may call, each with a name and a quota
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tokens: Option<PathBuf>,
    /// The server's certificate chain, in PEM form
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from one of these authorities
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback with neither tokens nor client certificates
    #[arg(long, help_heading = "Access")]
    pub allow_anonymous: bool,

    /// For requests that wait and responses that go unread [default: 1/32 of the memory, up to 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = bytes, help_heading = "Limits")]
    pub queue_memory: Option<usize>,
    /// Refuse a larger message [default: 1/128 of the memory, from 4MiB to 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = bytes, help_heading = "Limits")]
    max_message: Option<usize>,
    /// Calls and streams at once, of which a client may take half [default: by the memory, up to 16384]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_calls: Option<NonZeroUsize>,
    /// Connections at once, of which an address may take half [default: by the memory, up to 16384]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    max_connections: Option<NonZeroUsize>,
    /// Seconds after which a client is asked to connect again, and so finds new replicas. 0 is never
    #[arg(long, value_name = "S", default_value = "300", value_parser = seconds, help_heading = "Limits")]
    max_connection_age: Duration,

    /// Seconds to go on serving after SIGTERM, with readiness off
    #[arg(long, value_name = "S", default_value = "0", value_parser = seconds, help_heading = "Operation")]
    pub shutdown_delay: Duration,
    /// Seconds that calls under way then have to finish
    #[arg(long, value_name = "S", default_value = "20", value_parser = seconds, help_heading = "Operation")]
    pub shutdown_grace: Duration,
    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text", help_heading = "Operation")]
    pub log_format: log::Format,
    /// Send traces to this OpenTelemetry collector, by OTLP over gRPC
    #[arg(long, value_name = "URL", value_parser = url, help_heading = "Operation")]
    pub otlp_endpoint: Option<String>,
    /// Exit when standard input closes, as it does however the parent process ends
    #[arg(long, hide = true)]
    pub exit_with_stdin: bool,
}

fn named_source(text: &str) -> Result<(String, Vec<Source>), &'static str> {
    match split_name(text) {
        Some(("", _) | (_, "")) => Err("give SOURCE or NAME=SOURCE"),
        Some((name, source)) => Ok((name.to_owned(), Source::several(source))),
        None => Ok((Source::several(text)[0].name(), Source::several(text))),
    }
}

fn named_term(text: &str) -> Result<(Option<String>, String), String> {
    match text.split_once('=').filter(|(name, _)| !name.contains(':')) {
        Some((name, text)) => Ok((Some(name.to_owned()), term(text)?)),
        None => Ok((None, term(text)?)),
    }
}

fn embedding(text: &str) -> Result<EmbeddingFile, &'static str> {
    let (text, alpha_mode) = match text.rsplit_once("#alpha_mode=") {
        Some((text, mode)) => (text, Some(mode.parse()?)),
        None => (text, None),
    };
    let (name, path) = match split_name(text) {
        Some(("", _) | (_, "")) => return Err("give FILE or NAME=FILE"),
        Some((name, path)) => (name.to_owned(), path),
        None => (Path::new(text).file_stem().unwrap_or_default().to_string_lossy().into_owned(), text),
    };
    Ok(EmbeddingFile { name, path: expand_home(path), alpha_mode })
}

fn address(text: &str) -> Result<String, &'static str> {
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    (has_port || text.starts_with("unix:")).then(|| text.to_owned()).ok_or("give HOST:PORT or unix:PATH")
}

fn url(text: &str) -> Result<String, &'static str> {
    let known = text.starts_with("http://") || text.starts_with("https://");
    known.then(|| text.to_owned()).ok_or("give http://HOST:PORT or https://HOST:PORT")
}

impl Arguments {
    /// Those of the file, and then those of the flags. `precision` is for those that state none.
    pub fn models(&self, file: &File, precision: Precision) -> anyhow::Result<Vec<Wanted>> {
        let native = |(name, sources)| Wanted::new(name, Origin::new(sources, precision));
        let default = (!self.names_models(file)).then(|| (DEFAULT.to_owned(), vec![Source::new(DEFAULT)]));
        let mut flagged: Vec<_> = self.model.iter().cloned().chain(default).map(native).collect();
        for (name, term) in &self.term {
            let is_meant = |model: &Wanted| name.as_ref().is_none_or(|name| *name == model.name);
            ensure!(
                flagged.iter().any(is_meant),
                "--term {term} is for no model that --model gives; in the configuration file, use a model's key terms"
            );
            flagged.iter_mut().filter(|model| is_meant(model)).for_each(|model| model.terms.push(term.clone()));
        }
        Ok(file.models.iter().map(|listed| listed.wanted(precision)).chain(flagged).collect())
    }

    pub fn names_models(&self, file: &File) -> bool {
        !(self.model.is_empty() && file.models.is_empty())
    }

    pub fn access(&self) -> anyhow::Result<AccessFiles> {
        let identity = match (self.tls_cert.clone(), self.tls_key.clone(), &self.tls_client_ca) {
            (Some(chain), Some(key), _) => Some([chain, key]),
            (None, None, None) => None,
            _ => bail!("TLS, with or without tls_client_ca, needs both tls_cert and tls_key"),
        };
        Ok(AccessFiles { tokens: self.tokens.clone(), identity, client_ca: self.tls_client_ca.clone() })
    }

    pub fn capacity(&self, memory: Memory) -> Capacity {
        Capacity {
            message: self.max_message.unwrap_or(memory.message()),
            calls: self.max_calls.map_or(memory.calls(), usize::from),
            connections: self.max_connections.map_or(memory.connections(), usize::from),
            connection_age: Some(self.max_connection_age).filter(|age| !age.is_zero()),
        }
    }
}
