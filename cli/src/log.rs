//! The log, on standard error.

use std::io::{self, IsTerminal};

use anyhow::Context;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::settings::variable;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Only a server tells its news to a pipe or a file.
pub fn start(format: Format, is_server: bool) -> anyhow::Result<()> {
    let level = if is_server || io::stderr().is_terminal() { LevelFilter::INFO } else { LevelFilter::WARN };
    let text = variable("log").unwrap_or_default().to_string_lossy().into_owned();
    // A word that is no level would be taken for a module's name, and silence everything else.
    let is_clear = |part: &str| part.contains('=') || part.trim().parse::<LevelFilter>().is_ok();
    let filter = EnvFilter::builder().with_default_directive(level.into()).parse(&text).ok();
    let filter = (filter.filter(|_| text.split(',').all(is_clear)))
        .with_context(|| format!("the variable MLIPD_LOG: {text:?} will not do: use error, warn, info or debug"))?;
    // At `trace`, HTTP/2's decoder would show headers, and tokens among them.
    let filter = filter.add_directive("h2=warn".parse().expect("it is a directive"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    let log = log.with_target(false).log_internal_errors(false);
    match format {
        Format::Text if is_server => log.with_ansi(io::stderr().is_terminal()).init(),
        Format::Text => log.without_time().with_ansi(io::stderr().is_terminal()).init(),
        Format::Json => {
            log.json().flatten_event(true).init();
            std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
        }
    }
    Ok(())
}
