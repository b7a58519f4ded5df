//! `mlipd serve`

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use mlipd_models::source::{DEFAULT, Source};
use mlipd_server::Models;
use tokio::sync::oneshot;

use crate::options::Compute;

/// How long calls that have begun may take after a signal to stop. Kubernetes allows 30 s by default.
const GRACE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Arguments {
    /// A model to serve: a name from `mlipd models`, a path or a URL. May be repeated
    #[arg(long, value_name = "[NAME=]SOURCE", default_value = DEFAULT, value_parser = named_source)]
    model: Vec<(String, Source)>,
    /// The address to listen on. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:50051")]
    listen: String,
    #[command(flatten)]
    pub compute: Compute,
    /// Exit when standard input closes, as it does however the parent process ends
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

/// Paths such as `epoch=3.model` and URLs with a query hold an `=` too.
fn named_source(text: &str) -> Result<(String, Source), &'static str> {
    match text.split_once('=').filter(|(name, _)| !name.contains(['/', '\\']) && !Path::new(text).exists()) {
        Some(("", _) | (_, "")) => Err("give SOURCE or NAME=SOURCE"),
        Some((name, source)) => Ok((name.to_owned(), Source::new(source))),
        None => Ok((Source::new(text).name(), Source::new(text))),
    }
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    if arguments.exit_with_stdin {
        std::thread::spawn(|| {
            drop(io::copy(&mut io::stdin(), &mut io::sink()));
            std::process::exit(0);
        });
    }
    // Each client is a file descriptor, and the usual soft limit is 1,024.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let (runtime, execution) = (arguments.compute.start()?, arguments.compute.execution()?);
    // Before the models, so that a port in use is reported at once and not after a download.
    let listener = runtime.block_on(tokio::net::TcpListener::bind(&arguments.listen));
    let listener = listener.with_context(|| format!("cannot listen on {:?} (HOST:PORT)", arguments.listen))?;
    let mut models = Models::default();
    for (name, source) in arguments.model {
        models.load(name, &source, &execution)?;
    }
    for card in models.cards() {
        tracing::info!(
            "model {:?}: {}, {} elements, cutoff {} Å, heads {:?}, {}",
            card.name,
            card.architecture,
            card.elements.len(),
            card.cutoff,
            card.heads,
            card.precision,
        );
    }
    runtime.block_on(async {
        let (mut signals, (stop, stopped)) = (Signals::new()?, oneshot::channel());
        writeln!(io::stdout(), "listening on {}", listener.local_addr()?)?;
        let patience = async {
            signals.next().await;
            tracing::info!("waiting up to {GRACE:?} for calls and connections to end; a second signal stops at once");
            stop.send(()).ok();
            drop(tokio::time::timeout(GRACE, signals.next()).await);
        };
        tokio::select! {
            result = mlipd_server::serve(listener, models, async { drop(stopped.await) }) => Ok(result?),
            () = patience => Ok(()),
        }
    })
}

/// The requests to stop: SIGINT and SIGTERM.
struct Signals([tokio::signal::unix::Signal; 2]);

impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
