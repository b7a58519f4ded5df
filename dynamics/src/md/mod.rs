//! Molecular dynamics: velocity Verlet, with an exact step of friction and noise before it.
//!
//! That is the splitting of Bussi and Parrinello, Phys. Rev. E 75, 056707 (2007), with the two half steps of the bath
//! joined. Its velocities at whole steps are canonical for a harmonic system at any stable time step.

pub mod piston;
pub mod random;

use mlipd_atoms::Structure;
use mlipd_atoms::vector::{Vector, add, dot, norm, scale, subtract};

use self::piston::Piston;
use self::random::Random;
use crate::start::hold;
use crate::strain::rebuilt;
use crate::units::{BOLTZMANN, INERTIA};
use crate::{Dynamics, Ensemble, Failure, SetupError, Start};

/// How far an atom may move in one step, in Å, beside what the cell carries it.
pub const LONGEST_MOVE: f64 = 1.0;

/// How far a component of the strain may change in one step.
pub const LONGEST_STRAIN: f64 = 0.1;

/// The atoms' motion at the end of a step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Motion {
    /// Since step 0.
    pub time_fs: f64,
    /// In eV, without the piston's.
    pub kinetic_energy: f64,
    /// In K, over all components that are not fixed, as ASE's `get_temperature`. It is 0 if all are fixed.
    pub temperature: f64,
    /// The thermostat's, at this step.
    pub target_temperature: Option<f64>,
}

#[derive(Debug)]
pub struct Integrator {
    settings: Dynamics,
    /// The masses, in eV fs²/Å².
    inertias: Vec<f64>,
    freedoms: usize,
    pub state: State,
    /// The forces and the stress that the next step starts from.
    pub load: Option<(Vec<Vector>, [f64; 6])>,
}

#[derive(Debug, Clone)]
pub struct State {
    pub velocities: Vec<Vector>,
    /// Whether the velocities still lack the second half of their kick.
    pub midway: bool,
    pub random: Random,
    pub piston: Option<Piston>,
}

/// The exact effect of friction and noise over some time: v becomes kept × v + noise × N(0, 1) / √inertia.
struct Bath {
    kept: f64,
    noise: f64,
}

impl Bath {
    /// `decay` is the friction times the time.
    fn new(temperature: f64, decay: f64) -> Self {
        Self { kept: libm::exp(-decay), noise: (-libm::expm1(-2.0 * decay) * BOLTZMANN * temperature).sqrt() }
    }

    fn stir(&self, state: &mut State, inertias: &[f64]) {
        let mut normals = state.random.normals();
        for (velocity, inertia) in state.velocities.iter_mut().zip(inertias) {
            let spread = self.noise / inertia.sqrt();
            velocity.iter_mut().zip(&mut normals).for_each(|(v, normal)| *v = self.kept * *v + spread * normal);
        }
    }
}

impl Integrator {
    pub fn new(start: &Start, fixed: &[[bool; 3]], settings: Dynamics) -> Result<Self, SetupError> {
        let inertias: Vec<_> = start.masses_or_standard()?.iter().map(|mass| mass * INERTIA).collect();
        let atoms = inertias.len();
        let freedoms = fixed.as_flattened().iter().filter(|&&fixed| !fixed).count();
        let piston = match settings.ensemble {
            Ensemble::Npt(bath, barostat) => Some(Piston::new(&start.structure, fixed, barostat, bath.temperature)?),
            _ => None,
        };
        let given = start.velocities.clone().filter(|_| settings.initial_temperature.is_none());
        let drawn_at = settings.initial_temperature.or(settings.target(0)).filter(|_| given.is_none());
        let velocities = given.unwrap_or_else(|| vec![[0.0; 3]; atoms]);
        let seed = random::keyed(settings.seed, start.structure.positions().as_flattened());
        let random = Random::new(seed, settings.stream, 0);
        let mut state = State { velocities, midway: false, random, piston };
        if let Some(temperature) = drawn_at {
            Bath::new(temperature, f64::INFINITY).stir(&mut state, &inertias);
            if atoms > 1 && freedoms == 3 * atoms {
                stop_centre(&mut state.velocities, &inertias);
            }
        }
        hold(&mut state.velocities, fixed);
        Ok(Self { settings, inertias, freedoms, state, load: None })
    }

    pub fn complete(&mut self, step: u64, forces: Vec<Vector>, stress: [f64; 6]) -> Result<Motion, Failure> {
        if std::mem::take(&mut self.state.midway) {
            self.state.kick(&self.inertias, &forces, stress, 0.5 * self.settings.timestep_fs);
        }
        let twice: f64 = self.state.velocities.iter().zip(&self.inertias).map(|(&v, m)| m * dot(v, v)).sum();
        let temperature = twice / (self.freedoms.max(1) as f64 * BOLTZMANN);
        if !temperature.is_finite() {
            return Err(Failure::Overflow);
        }
        self.load = Some((forces, stress));
        let (time_fs, target_temperature) = (step as f64 * self.settings.timestep_fs, self.settings.target(step));
        Ok(Motion { time_fs, kinetic_energy: 0.5 * twice, temperature, target_temperature })
    }

    /// Gives the structure of `step`.
    pub fn advance(&mut self, structure: &Structure, fixed: &[[bool; 3]], step: u64) -> Result<Structure, Failure> {
        let (forces, stress) = self.load.take().ok_or(Failure::NoForces)?;
        let timestep = self.settings.timestep_fs;
        // A step that fails leaves the last good one as it is.
        let mut state = State { midway: true, ..self.state.clone() };
        if let Some(thermostat) = self.settings.ensemble.thermostat() {
            let temperature = thermostat.temperature.at(step, self.settings.steps);
            Bath::new(temperature, thermostat.friction_per_fs * timestep).stir(&mut state, &self.inertias);
            hold(&mut state.velocities, fixed);
            if let Some(piston) = &mut state.piston {
                piston.thermalise(temperature, timestep, &mut state.random);
            }
        }
        state.kick(&self.inertias, &forces, stress, 0.5 * timestep);
        check_speeds(structure, &state.velocities, timestep)?;

        let (mut positions, mut cell) = (structure.positions().to_vec(), *structure.cell());
        if let Some(piston) = &mut state.piston {
            drift(&mut positions, &state.velocities, 0.5 * timestep);
            piston.push_by_motion(&self.inertias, &state.velocities, 0.5 * timestep);
            piston.drift(&mut positions, &mut state.velocities, timestep)?;
            piston.push_by_motion(&self.inertias, &state.velocities, 0.5 * timestep);
            drift(&mut positions, &state.velocities, 0.5 * timestep);
            cell = piston.reference.deformed(piston.deformation(), positions.len())?;
        } else {
            drift(&mut positions, &state.velocities, timestep);
        }
        let next = rebuilt(structure, positions, cell)?;
        self.state = state;
        Ok(next)
    }
}

impl State {
    fn kick(&mut self, inertias: &[f64], forces: &[Vector], stress: [f64; 6], time: f64) {
        for ((velocity, &force), inertia) in self.velocities.iter_mut().zip(forces).zip(inertias) {
            *velocity = add(*velocity, scale(force, time / inertia));
        }
        if let Some(piston) = &mut self.piston {
            piston.push_by_stress(stress, time);
        }
    }
}

impl Dynamics {
    fn target(&self, step: u64) -> Option<f64> {
        self.ensemble.thermostat().map(|thermostat| thermostat.temperature.at(step, self.steps))
    }
}

fn drift(positions: &mut [Vector], velocities: &[Vector], time: f64) {
    positions.iter_mut().zip(velocities).for_each(|(position, &v)| *position = add(*position, scale(v, time)));
}

fn stop_centre(velocities: &mut [Vector], inertias: &[f64]) {
    let momentum = velocities.iter().zip(inertias).fold([0.0; 3], |sum, (&v, &inertia)| add(sum, scale(v, inertia)));
    let centre = scale(momentum, 1.0 / inertias.iter().sum::<f64>());
    velocities.iter_mut().for_each(|velocity| *velocity = subtract(*velocity, centre));
}

/// Names the fastest atom, if it is too fast.
fn check_speeds(structure: &Structure, velocities: &[Vector], timestep: f64) -> Result<(), Failure> {
    let distances = velocities.iter().map(|&velocity| norm(velocity) * timestep).enumerate();
    match distances.filter(|(_, distance)| *distance > LONGEST_MOVE).max_by(|a, b| a.1.total_cmp(&b.1)) {
        Some((atom, distance)) => Err(Failure::TooFast { atom, number: structure.numbers()[atom], distance }),
        None => Ok(()),
    }
}
