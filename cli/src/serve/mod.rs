//! `mlipd serve`

mod arguments;
mod reload;
mod watch;

use std::io::{self, Write};

use anyhow::Context;
use bytesize::ByteSize;
use mlipd_server::{AccessFiles, Embeddings, Listener, Models, Phase, Server, Traces};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

pub use self::arguments::Arguments;
use self::reload::{Loader, follow_keys};
use self::watch::Watch;
use crate::settings::File;
use crate::signals::Signals;

pub fn run(arguments: Arguments, file: File) -> anyhow::Result<()> {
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
    let runtime = arguments.compute.runtime()?;
    let result = runtime.block_on(serve(&arguments, file));
    // A model may still be loading.
    runtime.shutdown_background();
    result
}

async fn serve(arguments: &Arguments, file: File) -> anyhow::Result<()> {
    let (mut signals, watch) = (Signals::new()?, Watch::new("models", file.origin.clone())?);
    let (access, execution) = (arguments.access()?, arguments.compute.execution()?);
    let (capacity, queue) =
        (arguments.capacity(execution.memory), arguments.queue_memory.unwrap_or(execution.memory.queue()));
    let (memory, models) = (execution.memory.0, Models::new(queue, Embeddings::load(&arguments.embedding)?));
    let server = Server::new(models.clone(), capacity);
    follow_keys(&server, &access)?;
    // Before the models, so that a port in use is reported at once, and callers hear why they must wait.
    let (listeners, probes) = listen(arguments, &access).await?;
    let [memory, queue, message] = [memory, queue, capacity.message].map(|bytes| ByteSize(bytes as u64));
    tracing::info!(
        "memory {memory}: a queue of {queue}, messages of {message}, {} calls, {} connections",
        capacity.calls,
        capacity.connections
    );
    let traces = arguments.otlp_endpoint.as_deref().map(Traces::start).transpose().context("cannot send traces")?;
    let lines = listeners.iter().map(|listener| format!("listening on {listener}\n"));
    let lines: String = lines.chain(probes.iter().map(|probes| format!("probes on {probes}\n"))).collect();
    let (precision, had_models) = (arguments.compute.hardware.dtype, (!file.models.is_empty()).into());
    let (wanted, loader) =
        (arguments.models(&file, precision)?, Loader { models, execution, precision, file, had_models });
    let loading = async {
        let loader = spawn_blocking(move || loader.replace(&wanted).map(|()| loader)).await??;
        server.enter(Phase::Serving);
        io::stdout().write_all(lines.as_bytes())?;
        anyhow::Ok(watch.run(move || loader.reload()).await)
    };
    tokio::select! {
        () = server.clone().serve(listeners, probes) => {}
        () = stop(&server, &mut signals, arguments) => {}
        Err(error) = loading => return Err(error),
    }
    if let Some(traces) = traces {
        traces.finish().await;
    }
    Ok(())
}

async fn listen(arguments: &Arguments, access: &AccessFiles) -> anyhow::Result<(Vec<Listener>, Option<Listener>)> {
    let public = arguments.allow_anonymous || access.tokens.is_some() || access.client_ca.is_some();
    let mut listeners = Vec::new();
    for address in &arguments.listen {
        listeners.push(Listener::bind(address, public).await?);
    }
    if access.tokens.is_some() && access.identity.is_none() && listeners.iter().any(Listener::is_public) {
        tracing::warn!("there is no TLS, so tokens cross the network in plain text");
    }
    let probes = match &arguments.probe_listen {
        Some(address) => Some(Listener::bind(address, true).await?),
        None => None,
    };
    Ok((listeners, probes))
}

/// Takes the server through its last phases after a signal, and returns when it may wait no longer.
async fn stop(server: &Server, signals: &mut Signals, arguments: &Arguments) {
    let Arguments { shutdown_delay: delay, shutdown_grace: grace, .. } = *arguments;
    signals.next().await;
    tracing::info!(
        "stopping in {} s, with up to {grace:?} more for calls to end; a second signal stops at once",
        delay.as_secs_f64()
    );
    server.enter(Phase::Leaving);
    if timeout(delay, signals.next()).await.is_err() {
        server.enter(Phase::Draining);
        if timeout(grace, signals.next()).await.is_err() {
            tracing::warn!("some calls have not ended in time");
        }
    }
}
