//! The `mlipd` command: arguments in, text out.

mod bench;
mod catalogue;
mod doctor;
mod eval;
mod options;
mod serve;
mod target;
mod toolkit;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use clap::Parser;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// Energies, forces and stresses from machine-learned interatomic potentials.
#[derive(Parser)]
#[command(name = "mlipd", version)]
enum Command {
    /// Serve models over gRPC
    Serve(serve::Arguments),
    /// Evaluate every frame of an extended XYZ file
    Eval(eval::Arguments),
    /// List the models that can be asked for by name
    Models,
    /// Measure speed on this machine, or that of a server
    Bench(bench::Arguments),
    /// List the devices, say what is missing, and test each against the CPU
    Doctor(doctor::Arguments),
}

impl Command {
    fn may_use_cuda(&self) -> bool {
        match self {
            Self::Serve(arguments) => arguments.compute.may_use_cuda(),
            Self::Eval(arguments) => arguments.target.compute.may_use_cuda(),
            Self::Bench(arguments) => arguments.target.compute.may_use_cuda(),
            Self::Doctor(_) => true,
            Self::Models => false,
        }
    }
}

fn main() -> ExitCode {
    let command = Command::parse();
    let filter = EnvFilter::builder().with_env_var("MLIPD_LOG").with_default_directive(LevelFilter::INFO.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    if command.may_use_cuda() {
        toolkit::enter();
    }
    let result = match command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Eval(arguments) => eval::run(arguments),
        Command::Models => catalogue::run(),
        Command::Bench(arguments) => bench::run(arguments),
        Command::Doctor(arguments) => doctor::run(arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
