//! Fetching a file over HTTP, or out of a wheel with the user's own pip.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use ureq::tls::{RootCerts, TlsConfig};
use zip::ZipArchive;
use zip::read::{ArchiveOffset, Config};

/// A server that sends nothing for this long has failed. A slow one has not.
const SILENCE: Duration = Duration::from_secs(30);

const MAX_BYTES: u64 = 4 << 30;

/// The body at a URL, with a progress bar if standard error is a terminal.
pub(super) fn url(url: &str) -> Result<Vec<u8>, String> {
    // As in the server: the other provider has post-quantum key exchange, but adds minutes of C to every build.
    #[allow(deprecated)]
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(rustls::crypto::ring::default_provider().into());
    let agent = ureq::Agent::config_builder()
        .tls_config(tls.root_certs(RootCerts::PlatformVerifier).build())
        .timeout_resolve(Some(SILENCE))
        .timeout_connect(Some(SILENCE))
        .build()
        .new_agent();
    let style = ProgressStyle::with_template("{bar:40} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));

    // ureq's timeouts cover a whole body, so silence is watched for from outside.
    let (sender, receiver) = mpsc::channel();
    let (url, progress) = (url.to_owned(), bar.clone());
    std::thread::spawn(move || {
        let fetch = || -> Result<Vec<u8>, ureq::Error> {
            let mut body = agent.get(url).call()?.into_body();
            body.content_length().inspect(|&length| progress.set_length(length));
            let mut bytes = Vec::new();
            progress.wrap_read(body.with_config().limit(MAX_BYTES).reader()).read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        drop(sender.send(fetch()));
    });
    let mut received = 0;
    let result = loop {
        match receiver.recv_timeout(SILENCE) {
            Ok(result) => break result.map_err(|error| error.to_string()),
            Err(RecvTimeoutError::Timeout) if bar.position() > received => received = bar.position(),
            Err(_) => break Err(format!("the server sent nothing for {} s", SILENCE.as_secs())),
        }
    };
    bar.finish_and_clear();
    result
}

/// A wheel, fetched by pip so that the user's index, mirror and certificates apply. Nothing is installed or run.
pub(super) struct Wheel(ZipArchive<io::Cursor<Vec<u8>>>);

impl Wheel {
    pub fn download(requirement: &str) -> Result<Self, String> {
        let fetch = || -> io::Result<Self> {
            let directory = tempfile::tempdir()?;
            let status = pip()
                .ok_or_else(|| io::Error::other("there is no pip"))?
                .args(["download", "--no-deps", "--only-binary=:all:", "--ignore-requires-python", "--no-input"])
                .args(["--disable-pip-version-check", "--dest"])
                .arg(directory.path())
                .arg(requirement)
                .stdout(io::stderr())
                .status()?;
            let file = std::fs::read_dir(directory.path())?.next().filter(|_| status.success());
            let file = file.ok_or_else(|| io::Error::other(format!("pip failed ({status})")))??;
            let config = Config { archive_offset: ArchiveOffset::Known(0) };
            Ok(Self(ZipArchive::with_config(config, io::Cursor::new(std::fs::read(file.path())?))?))
        };
        fetch().map_err(|error| error.to_string())
    }

    pub fn member(&mut self, path: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.0.by_name(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// The pip of the environment that mlipd is installed in, or else the first on the path.
fn pip() -> Option<Command> {
    let beside = std::env::current_exe().ok().map(|mlipd| mlipd.with_file_name("python"));
    let pythons = beside.into_iter().map(|python| (python, &["-m", "pip"][..]));
    let others = [("pip", &[][..]), ("pip3", &[]), ("python3", &["-m", "pip"])];
    pythons.chain(others.map(|(name, arguments)| (name.into(), arguments))).find_map(|(program, arguments)| {
        let command = || {
            let mut command = Command::new(&program);
            command.args(arguments).stdin(Stdio::null());
            command
        };
        command().arg("--version").output().is_ok_and(|output| output.status.success()).then(command)
    })
}
