//! The `mlipd` command: arguments in, text out.

mod bench;
mod catalogue;
mod convert;
mod destination;
mod doctor;
mod eval;
mod inspect;
mod log;
mod options;
mod remote;
mod serve;
mod settings;
mod signals;
mod simulate;
mod strain;
mod table;
mod target;
mod toolkit;

use std::io;
use std::process::ExitCode;

use clap::Parser;

/// Energies, forces and stresses from machine-learned interatomic potentials.
#[derive(Parser)]
#[command(name = "mlipd", version)]
enum Command {
    /// Serve models over gRPC
    #[command(after_help = "An option --a-b can also be set by the variable MLIPD_A_B, or by the key a_b in --config.")]
    Serve(serve::Arguments),
    /// Evaluate every frame of an extended XYZ file
    Eval(eval::Arguments),
    /// Relax every frame of an extended XYZ file
    Relax(simulate::Relax),
    /// Run molecular dynamics from every frame of an extended XYZ file
    Md(simulate::Md),
    /// Compute the strain energies of docked ligands
    #[command(disable_help_flag = true)]
    Strain(strain::Arguments),
    /// List the models that can be asked for by name
    Models,
    /// Print a model's card and its layers
    Inspect(inspect::Arguments),
    /// Write a model in mlipd's own format, which loads faster
    Convert(convert::Arguments),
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
            Self::Relax(arguments) => arguments.run.target.compute.may_use_cuda(),
            Self::Md(arguments) => arguments.run.target.compute.may_use_cuda(),
            Self::Doctor(_) => true,
            Self::Models | Self::Strain(_) | Self::Inspect(_) | Self::Convert(_) => false,
        }
    }
}

fn start() -> anyhow::Result<(Command, settings::File, log::Format)> {
    let (command, file) = settings::read()?;
    let format = if let Command::Serve(arguments) = &command { arguments.log_format } else { log::Format::Text };
    if let Command::Md(arguments) = &command {
        // Options that do not go together are wrong arguments.
        arguments.task()?;
    }
    log::start(format)?;
    Ok((command, file, format))
}

fn main() -> ExitCode {
    let (command, file, format) = match start() {
        Ok(started) => started,
        Err(error) => {
            eprintln!("error: {error:#}");
            return ExitCode::from(2);
        }
    };
    if command.may_use_cuda() {
        toolkit::enter();
    }
    let result = match command {
        Command::Serve(arguments) => serve::run(arguments, file),
        Command::Eval(arguments) => eval::run(arguments),
        Command::Relax(arguments) => simulate::run(arguments.task(), arguments.run),
        Command::Md(arguments) => arguments.task().and_then(|task| simulate::run(task, arguments.run)),
        Command::Strain(arguments) => strain::run(arguments),
        Command::Models => catalogue::run(),
        Command::Inspect(arguments) => inspect::run(arguments),
        Command::Convert(arguments) => convert::run(arguments),
        Command::Bench(arguments) => bench::run(arguments),
        Command::Doctor(arguments) => doctor::run(arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        Err(error) => {
            match format {
                log::Format::Text => eprintln!("error: {error:#}"),
                log::Format::Json => tracing::error!("{error:#}"),
            }
            ExitCode::from(if error.is::<simulate::NotConverged>() { 3 } else { 1 })
        }
    }
}
