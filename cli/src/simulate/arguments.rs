//! The options of `mlipd relax` and `mlipd md`.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use mlipd_proto::v1::thermostat::Temperature;
use mlipd_proto::v1::{self, relaxation, simulation::Task};

use crate::target;
use crate::values::positive;

#[derive(clap::Args)]
pub struct Run {
    /// XYZ, POSCAR, an ASE database or whatever ASE reads. Each of its frames is a system
    pub file: PathBuf,
    /// Write each system as it ends up
    #[arg(short, long, value_name = "OUT.extxyz")]
    pub output: PathBuf,
    /// Write the frames on the way. In the name, {} stands for the system's index
    #[arg(long, value_name = "FILE.extxyz")]
    pub trajectory: Option<String>,
    /// Steps between those frames
    #[arg(long, value_name = "N", default_value = "1", requires = "trajectory")]
    pub interval: NonZeroU64,
    /// Keep checkpoints here, and go on from them if they are there. In the name, {} stands for the system's index
    #[arg(long, value_name = "FILE")]
    pub checkpoint: Option<String>,
    /// Steps between checkpoints [default: about 30 s]
    #[arg(long, value_name = "N")]
    pub checkpoint_interval: Option<NonZeroU64>,
    #[command(flatten)]
    pub target: target::Options,
}

#[derive(clap::Args)]
pub struct Relax {
    /// Stop once each force is below this, in eV/Å
    #[arg(long, value_name = "F", default_value = "0.02", value_parser = positive)]
    fmax: f64,
    /// The most steps
    #[arg(long, value_name = "N", default_value = "500")]
    steps: u64,
    /// How steps are chosen
    #[arg(long, default_value = "lbfgs", ignore_case = true)]
    optimizer: Optimizer,
    /// The longest move of a step, in Å
    #[arg(long, value_name = "A", default_value = "0.2", value_parser = positive)]
    max_step: f64,
    /// Relax the cell too
    #[arg(long)]
    cell: bool,
    /// The pressure on it
    #[arg(long, value_name = "P", default_value = "0", requires = "cell", allow_negative_numbers = true)]
    pressure_gpa: f64,
    /// The components of its strain that are free, such as xx,yy,xy [default: those that the periodic axes span]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "cell", ignore_case = true)]
    mask: Vec<Component>,
    #[command(flatten)]
    pub run: Run,
}

#[derive(clap::Args)]
pub struct Md {
    /// How many steps
    #[arg(long, value_name = "N")]
    steps: u64,
    /// The length of each
    #[arg(long, value_name = "FS", default_value = "1", value_parser = positive)]
    timestep_fs: f64,
    /// What is held constant
    #[arg(long, default_value = "nvt", ignore_case = true)]
    ensemble: Ensemble,
    /// The thermostat's, for nvt and npt
    #[arg(long, value_name = "K", value_parser = kelvin)]
    temperature: Option<f64>,
    /// Go evenly from --temperature to this one, by the last step
    #[arg(long, value_name = "K", value_parser = kelvin, requires = "temperature")]
    ramp_to: Option<f64>,
    /// Go to --ramp-to and back in each so many steps instead
    #[arg(long, value_name = "N", requires = "ramp_to")]
    period: Option<u64>,
    /// Draw the velocities at this temperature [default: the file's momenta, or else draw at --temperature]
    #[arg(long, value_name = "K", value_parser = kelvin)]
    initial_temperature: Option<f64>,
    /// The thermostat's friction
    #[arg(long, value_name = "G", default_value = "0.01", value_parser = positive, requires = "temperature")]
    friction_per_fs: f64,
    /// For npt. One atmosphere is 1.01325e-4
    #[arg(long, value_name = "P", allow_negative_numbers = true)]
    pressure_gpa: Option<f64>,
    /// The barostat's time scale
    #[arg(long, value_name = "FS", default_value = "1000", value_parser = positive, requires = "pressure_gpa")]
    barostat_time_fs: f64,
    /// The components of the strain that move, each on its own, such as xx,yy,zz [default: the cell scales as a whole]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "pressure_gpa", ignore_case = true)]
    mask: Vec<Component>,
    /// Of the random numbers [default: a new one each time]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[command(flatten)]
    pub run: Run,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Optimizer {
    Lbfgs,
    Bfgs,
    Fire,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Ensemble {
    Nvt,
    Npt,
    Nve,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Component {
    Xx,
    Yy,
    Zz,
    Yz,
    Xz,
    Xy,
}

fn kelvin(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0).ok_or("give a number of kelvin")
}

fn free_cell(pressure_gpa: f64, free: &[Component]) -> v1::FreeCell {
    let flags = (0..6).map(|index| free.iter().any(|&component| component as usize == index));
    v1::FreeCell { pressure_gpa, mask: flags.filter(|_| !free.is_empty()).collect() }
}

impl Relax {
    pub fn task(&self) -> Task {
        let optimizer = match self.optimizer {
            Optimizer::Lbfgs => relaxation::Optimizer::Lbfgs,
            Optimizer::Bfgs => relaxation::Optimizer::Bfgs,
            Optimizer::Fire => relaxation::Optimizer::Fire,
        };
        Task::Relaxation(v1::Relaxation {
            optimizer: optimizer.into(),
            fmax: self.fmax,
            steps: self.steps,
            max_step: Some(self.max_step),
            cell: self.cell.then(|| free_cell(self.pressure_gpa, &self.mask)),
        })
    }
}

impl Md {
    pub fn task(&self) -> anyhow::Result<Task> {
        let (is_nve, is_npt) = (self.ensemble == Ensemble::Nve, self.ensemble == Ensemble::Npt);
        ensure!(
            !(is_nve && self.temperature.is_some()),
            "nve holds no temperature; to start at one, give --initial-temperature"
        );
        ensure!(is_npt == self.pressure_gpa.is_some(), "--ensemble npt and --pressure-gpa need each other");
        let thermostat = (!is_nve).then(|| self.thermostat()).transpose()?;
        let barostat = (self.pressure_gpa).map(|pressure| v1::Barostat {
            cell: Some(free_cell(pressure, &self.mask)),
            time_fs: self.barostat_time_fs,
        });
        Ok(Task::Dynamics(v1::Dynamics {
            steps: self.steps,
            timestep_fs: self.timestep_fs,
            thermostat,
            barostat,
            initial_temperature: self.initial_temperature,
            seed: self.seed.unwrap_or_else(|| fastrand::u64(..)),
            stream: 0,
        }))
    }

    fn thermostat(&self) -> anyhow::Result<v1::Thermostat> {
        let start = self.temperature.context("give --temperature, or --ensemble nve")?;
        let temperature = match (self.ramp_to, self.period) {
            (None, _) => Temperature::Constant(start),
            (Some(end), None) => Temperature::Linear(v1::LinearSchedule { start, end }),
            (Some(peak), Some(period)) => Temperature::Triangle(v1::TriangleSchedule { start, peak, period }),
        };
        Ok(v1::Thermostat { temperature: Some(temperature), friction_per_fs: self.friction_per_fs })
    }
}
