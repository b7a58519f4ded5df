//! The `mlipd` command: arguments in, text out.

mod bench;
mod catalogue;
mod convert;
mod destination;
mod doctor;
mod draft;
mod eval;
mod examples;
mod export;
mod input;
mod inspect;
mod ipi;
mod labelled;
mod log;
mod options;
mod python;
mod references;
mod serve;
mod settings;
mod signals;
mod simulate;
mod strain;
mod table;
mod target;
mod test;
mod toolkit;
mod train;
mod values;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Energies, forces and stresses from machine-learned interatomic potentials.
#[derive(Parser)]
#[command(name = "mlipd", version, after_help = examples::ALL)]
enum Command {
    /// Serve models over gRPC
    #[command(after_help = examples::SERVE)]
    Serve(serve::Arguments),
    /// Evaluate every frame of a structure file
    #[command(after_help = examples::EVAL)]
    Eval(eval::Arguments),
    /// Relax every frame of a structure file
    #[command(after_help = examples::RELAX)]
    Relax(simulate::Relax),
    /// Run molecular dynamics from every frame of a structure file
    #[command(after_help = examples::MD)]
    Md(simulate::Md),
    /// Give forces to i-PI, or to ASE's SocketIOCalculator
    #[command(after_help = examples::IPI)]
    Ipi(ipi::Arguments),
    /// Compute the strain energies of docked ligands
    #[command(disable_help_flag = true)]
    Strain(strain::Arguments),
    /// Tune a model on labelled structures, or train a new one
    #[command(after_help = examples::TRAIN)]
    Train(train::Arguments),
    /// Measure a model's errors on labelled structures
    #[command(after_help = examples::TEST)]
    Test(test::Arguments),
    /// Find a reference energy for each element of some labelled structures
    #[command(after_help = examples::REFERENCES)]
    References(references::Arguments),
    /// Write a tuned model for mace-torch or sevenn
    #[command(after_help = examples::EXPORT)]
    Export(export::Arguments),
    /// List the models that can be asked for by name
    #[command(after_help = examples::MODELS)]
    Models,
    /// Print a model's card and its layers
    #[command(after_help = examples::INSPECT)]
    Inspect(inspect::Arguments),
    /// Write a model in mlipd's own format, which loads faster
    #[command(after_help = examples::CONVERT)]
    Convert(convert::Arguments),
    /// Measure speed on this machine, or that of a server
    #[command(after_help = examples::BENCH)]
    Bench(bench::Arguments),
    /// List the devices, say what is missing, and test each against the CPU
    #[command(after_help = examples::DOCTOR)]
    Doctor(doctor::Arguments),
    /// Print a script with which a shell completes these commands
    #[command(after_help = examples::COMPLETIONS)]
    Completions {
        /// Which shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// What it computes with, if it runs a model.
    fn hardware(&self) -> Option<&options::Hardware> {
        let compute = match self {
            Self::Serve(arguments) => &arguments.compute,
            Self::Eval(arguments) => &arguments.target.compute,
            Self::Bench(arguments) => &arguments.target.compute,
            Self::Relax(arguments) => &arguments.run.target.compute,
            Self::Md(arguments) => &arguments.run.target.compute,
            Self::Ipi(arguments) => &arguments.target.compute,
            Self::Test(arguments) => &arguments.target.compute,
            Self::Doctor(arguments) => &arguments.compute,
            Self::Train(arguments) => return Some(&arguments.hardware),
            Self::References(_) | Self::Export(_) => return None,
            Self::Models | Self::Strain(_) | Self::Inspect(_) | Self::Convert(_) | Self::Completions { .. } => {
                return None;
            }
        };
        Some(&compute.hardware)
    }
}

fn start() -> anyhow::Result<(Command, settings::File, log::Format)> {
    let (command, file) = settings::read()?;
    let format = if let Command::Serve(arguments) = &command { arguments.log_format } else { log::Format::Text };
    if let Command::Md(arguments) = &command {
        // Options that do not go together are wrong arguments.
        arguments.task()?;
    }
    log::start(format, matches!(command, Command::Serve(_)))?;
    Ok((command, file, format))
}

fn complete(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // It would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "mlipd", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn run(command: Command, file: settings::File) -> anyhow::Result<()> {
    if let Some(hardware) = command.hardware() {
        if hardware.may_use_cuda() || matches!(command, Command::Doctor(_)) {
            toolkit::enter();
        }
        hardware.start_threads()?;
    }
    match command {
        Command::Serve(arguments) => serve::run(arguments, file),
        Command::Eval(arguments) => eval::run(arguments),
        Command::Relax(arguments) => simulate::run(arguments.task(), arguments.run),
        Command::Md(arguments) => arguments.task().and_then(|task| simulate::run(task, arguments.run)),
        Command::Ipi(arguments) => ipi::run(arguments),
        Command::Strain(arguments) => strain::run(arguments),
        Command::Train(arguments) => train::run(arguments),
        Command::Test(arguments) => test::run(arguments),
        Command::References(arguments) => references::run(arguments),
        Command::Export(arguments) => export::run(arguments),
        Command::Models => catalogue::run(),
        Command::Inspect(arguments) => inspect::run(arguments),
        Command::Convert(arguments) => convert::run(arguments),
        Command::Bench(arguments) => bench::run(arguments),
        Command::Doctor(arguments) => doctor::run(arguments),
        Command::Completions { shell } => complete(shell),
    }
}

fn main() -> ExitCode {
    let (command, file, format) = match start() {
        Ok(started) => started,
        Err(error) => {
            eprintln!("error: {error:#}");
            return ExitCode::from(2);
        }
    };
    match run(command, file) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if destination::is_unread(&error) => ExitCode::SUCCESS,
        Err(error) => {
            match format {
                log::Format::Text => eprintln!("error: {error:#}"),
                log::Format::Json => tracing::error!("{error:#}"),
            }
            ExitCode::from(match () {
                () if error.is::<simulate::NotConverged>() => 3,
                () if matches!(error.downcast_ref(), Some(mlipd_training::Error::Settings(_))) => 2,
                () => 1,
            })
        }
    }
}
