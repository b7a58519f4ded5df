//! The loop that relaxations and dynamics share.

use mlipd_atoms::Structure;
use mlipd_atoms::vector::Vector;

use crate::checkpoint::{self, Origin};
use crate::md::Integrator;
use crate::relaxation::{Descent, longest};
use crate::start::hold;
use crate::{Failure, Motion, SetupError, Start, Task};

/// One relaxation or trajectory. Evaluate [`structure`](Self::structure), hand the result to
/// [`complete`](Self::complete), and unless that reports an ending, [`advance`](Self::advance) and repeat.
#[derive(Debug)]
pub struct Simulation {
    pub(crate) task: Task,
    pub(crate) origin: Origin,
    pub(crate) structure: Structure,
    pub(crate) step: u64,
    pub(crate) method: Method,
    pub(crate) fixed: Vec<[bool; 3]>,
}

#[derive(Debug)]
pub(crate) enum Method {
    Descent(Box<Descent>),
    Integrator(Box<Integrator>),
}

/// The state at the end of a step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report {
    /// How many moves have been made.
    pub step: u64,
    /// What `fmax` is compared with, in eV/Å: the longest force over the free components and, in a relaxation, over
    /// the rows of a free cell.
    pub largest_force: f64,
    /// Present in dynamics.
    pub motion: Option<Motion>,
    /// Present at the last step.
    pub ending: Option<Ending>,
}

/// Why a simulation is over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The largest force is below `fmax`.
    Converged,
    /// The steps are used up.
    Steps,
}

impl Simulation {
    /// Checks the start and the settings. Time and memory are linear in the atoms.
    pub fn new(start: Start, task: Task) -> Result<Self, SetupError> {
        task.check()?;
        start.check()?;
        let fixed = start.fixed_or_free();
        let method = match task {
            Task::Relaxation(settings) => Method::Descent(Box::new(Descent::new(&start.structure, &fixed, settings)?)),
            Task::Dynamics(settings) => Method::Integrator(Box::new(Integrator::new(&start, &fixed, settings)?)),
        };
        Ok(Self { task, origin: Origin::new(&start, &task), structure: start.structure, step: 0, method, fixed })
    }

    /// Goes on from a checkpoint of a simulation with the same start and task. Only `fmax`, `seed`, `stream` and,
    /// unless the schedule is linear, `steps` may differ; the random numbers are the checkpoint's.
    pub fn resume(mut self, checkpoint: &[u8]) -> Result<Self, SetupError> {
        checkpoint::read(&mut self, checkpoint)?;
        if self.step > self.task.steps() { Err(SetupError::Beyond { step: self.step }) } else { Ok(self) }
    }

    /// What to evaluate next. Its positions are never wrapped into the cell.
    pub fn structure(&self) -> &Structure {
        &self.structure
    }

    /// Finishes the step with the forces and the stress of [`structure`](Self::structure). The first call reports
    /// step 0, or the step of the checkpoint.
    pub fn complete(&mut self, forces: &[Vector], stress: Option<[f64; 6]>) -> Result<Report, Failure> {
        let numbers = self.structure.numbers();
        if forces.len() != numbers.len() {
            return Err(Failure::ForceCount { forces: forces.len(), atoms: numbers.len() });
        }
        if let Some(atom) = forces.iter().position(|force| !force.iter().all(|x| x.is_finite())) {
            return Err(Failure::Force { atom, number: numbers[atom], force: forces[atom] });
        }
        let stress = if self.task.needs_stress() { stress.ok_or(Failure::MissingStress)? } else { [0.0; 6] };
        if !stress.iter().all(|x| x.is_finite()) {
            return Err(Failure::Stress { stress });
        }
        let mut forces = forces.to_vec();
        hold(&mut forces, &self.fixed);
        let (largest_force, motion) = match &mut self.method {
            Method::Descent(descent) => (descent.complete(&self.structure, forces, stress)?, None),
            Method::Integrator(integrator) => {
                (longest(&forces).ok_or(Failure::Overflow)?, Some(integrator.complete(self.step, forces, stress)?))
            }
        };
        let ending = match self.task {
            Task::Relaxation(settings) if largest_force < settings.fmax => Some(Ending::Converged),
            _ => (self.step >= self.task.steps()).then_some(Ending::Steps),
        };
        Ok(Report { step: self.step, largest_force, motion, ending })
    }

    /// In Å/fs, and only in dynamics. After [`complete`](Self::complete) they belong to the same time as the positions.
    pub fn velocities(&self) -> Option<&[Vector]> {
        match &self.method {
            Method::Descent(_) => None,
            Method::Integrator(integrator) => Some(&integrator.state.velocities),
        }
    }

    /// The whole state, to be taken after [`complete`](Self::complete) and before [`advance`](Self::advance). It holds
    /// no forces, since they are evaluated again on resuming.
    pub fn checkpoint(&self) -> Vec<u8> {
        checkpoint::write(self)
    }

    /// Moves to the next structure. After a failure, the structure and the velocities are those of the last step.
    pub fn advance(&mut self) -> Result<(), Failure> {
        let step = self.step.saturating_add(1);
        self.structure = match &mut self.method {
            Method::Descent(descent) => descent.advance(&self.structure, &self.fixed)?,
            Method::Integrator(integrator) => integrator.advance(&self.structure, &self.fixed, step)?,
        };
        self.step = step;
        Ok(())
    }

    /// Roughly the floating-point operations of the next [`advance`](Self::advance) and [`complete`](Self::complete).
    pub fn cost(&self) -> usize {
        let (each_atom, memory) = match &self.method {
            Method::Descent(descent) => (100, descent.cost()),
            Method::Integrator(_) => (400, 0),
        };
        let cell = if self.task.needs_stress() { 10_000 } else { 0 };
        self.structure.atoms().saturating_mul(each_atom).saturating_add(memory).saturating_add(cell)
    }
}
