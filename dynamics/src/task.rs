//! What a simulation is to do.

use crate::SetupError;

/// Which components of the cell's strain are free, in the order xx yy zz yz xz xy.
pub type Mask = [bool; 6];

/// A kind of simulation, with its settings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Task {
    /// Goes down to a local minimum.
    Relaxation(Relaxation),
    /// Follows the atoms in time.
    Dynamics(Dynamics),
}

/// The way to a local minimum.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Relaxation {
    /// What chooses each step.
    pub optimizer: Optimizer,
    /// It has converged once every force is below this, in eV/Å.
    pub fmax: f64,
    /// The most steps.
    pub steps: u64,
    /// The longest move of a step, in Å: of any one atom, or for FIRE of all atoms as one vector.
    pub max_step: f64,
    /// None keeps the cell as it is.
    pub cell: Option<FreeCell>,
}

/// Each has the defaults and the step rule of ASE's class of that name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Optimizer {
    /// Damped motion that stops whenever it goes uphill.
    Fire,
    /// Quasi-Newton steps, with memory and time that grow as the square of the atoms.
    Bfgs,
    /// Quasi-Newton steps from the last 100. Unlike ASE's, it never steps against the forces.
    Lbfgs,
}

/// A cell that relaxes with the atoms, as under ASE's `FrechetCellFilter`. Fixed atoms scale with it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FreeCell {
    /// Positive compresses.
    pub pressure_gpa: f64,
    /// None frees what the periodic axes span.
    pub mask: Option<Mask>,
}

/// Molecular dynamics.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Dynamics {
    /// How many steps to take.
    pub steps: u64,
    /// The length of each.
    pub timestep_fs: f64,
    /// What is held constant.
    pub ensemble: Ensemble,
    /// Draws the velocities at this temperature, in place of any that are given. Without either, they are drawn at the
    /// thermostat's first temperature, or are zero in NVE.
    pub initial_temperature: Option<f64>,
    /// With the first positions, it fixes the random numbers. A resumed simulation goes on with those of its checkpoint.
    pub seed: u64,
    /// Simulations with one seed and different streams are independent.
    pub stream: u64,
}

/// What dynamics holds constant.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ensemble {
    /// The energy, by velocity Verlet.
    Nve,
    /// The temperature.
    Nvt(Thermostat),
    /// The temperature and the pressure.
    Npt(Thermostat, Barostat),
}

/// Langevin friction and noise on every free component, the centre of mass included.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Thermostat {
    /// That of the bath.
    pub temperature: Schedule,
    /// The rate at which a velocity decays.
    pub friction_per_fs: f64,
}

/// The temperature in kelvin, by step.
#[derive(Debug, Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Schedule {
    /// The same throughout.
    Constant(f64),
    /// From the first step to the last.
    Linear { start: f64, end: f64 },
    /// From `start` to `peak` and back in each `period` steps.
    Triangle { start: f64, peak: f64, period: u64 },
}

/// A piston on the cell, in the thermostat's bath.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Barostat {
    /// Positive compresses.
    pub pressure_gpa: f64,
    /// The time in which the piston's velocity decays. Its inertia grows as the square of this.
    pub time_fs: f64,
    /// None scales the cell as a whole.
    pub mask: Option<Mask>,
}

impl Task {
    /// Whether [`Simulation::complete`](crate::Simulation::complete) must be given the stress.
    pub fn needs_stress(&self) -> bool {
        match self {
            Self::Relaxation(relaxation) => relaxation.cell.is_some(),
            Self::Dynamics(dynamics) => matches!(dynamics.ensemble, Ensemble::Npt(..)),
        }
    }

    /// An upper bound on the memory that a simulation holds at any time, without its checkpoints.
    pub fn bytes(&self, atoms: usize) -> usize {
        let scratch = match self {
            Self::Relaxation(relaxation) => relaxation.scratch(atoms),
            Self::Dynamics(_) => 0,
        };
        let numbers = self.memory(atoms).saturating_add(scratch).saturating_add(atoms.saturating_mul(48));
        numbers.saturating_mul(8).saturating_add(16 << 10)
    }

    /// An upper bound on the length of a checkpoint.
    pub fn checkpoint_bytes(&self, atoms: usize) -> usize {
        self.memory(atoms).saturating_add(atoms.saturating_mul(5)).saturating_mul(8).saturating_add(1 << 10)
    }

    /// How many numbers go from one step to the next beside the positions.
    fn memory(&self, atoms: usize) -> usize {
        match self {
            Self::Relaxation(relaxation) => relaxation.memory(atoms),
            Self::Dynamics(_) => atoms.saturating_mul(3),
        }
    }

    pub(crate) fn steps(&self) -> u64 {
        match self {
            Self::Relaxation(relaxation) => relaxation.steps,
            Self::Dynamics(dynamics) => dynamics.steps,
        }
    }

    pub(crate) fn check(&self) -> Result<(), SetupError> {
        match self {
            Self::Relaxation(relaxation) => {
                positive("fmax", relaxation.fmax)?;
                positive("max_step", relaxation.max_step)?;
                relaxation.cell.map_or(Ok(()), |cell| finite("pressure_gpa", cell.pressure_gpa))
            }
            Self::Dynamics(dynamics) => {
                positive("timestep_fs", dynamics.timestep_fs)?;
                dynamics.initial_temperature.map_or(Ok(()), |value| kelvin("initial_temperature", value))?;
                if let Some(thermostat) = dynamics.ensemble.thermostat() {
                    positive("friction_per_fs", thermostat.friction_per_fs)?;
                    thermostat.temperature.check()?;
                }
                if let Ensemble::Npt(_, barostat) = dynamics.ensemble {
                    finite("pressure_gpa", barostat.pressure_gpa)?;
                    positive("barostat.time_fs", barostat.time_fs)?;
                }
                Ok(())
            }
        }
    }
}

impl Ensemble {
    pub(crate) fn thermostat(&self) -> Option<Thermostat> {
        match *self {
            Self::Nve => None,
            Self::Nvt(thermostat) | Self::Npt(thermostat, _) => Some(thermostat),
        }
    }
}

impl Schedule {
    pub(crate) fn at(&self, step: u64, steps: u64) -> f64 {
        let (from, to, done, whole) = match *self {
            Self::Constant(temperature) => return temperature,
            Self::Linear { start, end } => (start, end, step.min(steps), steps.max(1)),
            Self::Triangle { start, peak, period } => {
                let phase = step % period;
                (start, peak, 2 * phase.min(period - phase), period)
            }
        };
        from + (to - from) * (done as f64 / whole as f64)
    }

    pub(crate) fn hottest(&self) -> f64 {
        match *self {
            Self::Constant(temperature) => temperature,
            Self::Linear { start, end: other } | Self::Triangle { start, peak: other, .. } => start.max(other),
        }
    }

    fn check(&self) -> Result<(), SetupError> {
        match *self {
            Self::Constant(temperature) => kelvin("temperature", temperature),
            Self::Linear { start, end } => kelvin("temperature.start", start).and(kelvin("temperature.end", end)),
            Self::Triangle { start, peak, period } => {
                kelvin("temperature.start", start).and(kelvin("temperature.peak", peak))?;
                require(period >= 2, "temperature.period", period as f64, "at least 2 steps")
            }
        }
    }
}

fn require(holds: bool, name: &'static str, value: f64, requirement: &'static str) -> Result<(), SetupError> {
    if holds { Ok(()) } else { Err(SetupError::Setting { name, value, requirement }) }
}

fn finite(name: &'static str, value: f64) -> Result<(), SetupError> {
    require(value.is_finite(), name, value, "finite")
}

fn positive(name: &'static str, value: f64) -> Result<(), SetupError> {
    require(value.is_finite() && value > 0.0, name, value, "finite and positive")
}

fn kelvin(name: &'static str, value: f64) -> Result<(), SetupError> {
    require(value.is_finite() && value >= 0.0, name, value, "finite and at least 0 K")
}
