//! The way down to a minimum. An optimiser sees rows of coordinates: one for each atom, and three for a free cell.

mod arrays;
pub mod bfgs;
mod filter;
pub mod fire;
mod lanczos;
pub mod lbfgs;

use mlipd_atoms::Structure;
use mlipd_atoms::vector::{Vector, add, dot};

use self::arrays::{difference, rescale};
use self::bfgs::Bfgs;
use self::filter::Filter;
use self::fire::Fire;
use self::lbfgs::Lbfgs;
use crate::start::hold;
use crate::{Failure, Optimizer, Relaxation, SetupError};

/// The curvature that the quasi-Newton methods start from, in eV/Å².
const STIFFNESS: f64 = 70.0;

/// Coordinates, and the forces on them.
#[derive(Debug)]
pub struct Point {
    pub coordinates: Vec<f64>,
    pub forces: Vec<f64>,
}

/// A move s, and the change y of the gradient over it.
#[derive(Debug)]
pub struct Secant {
    pub s: Vec<f64>,
    pub y: Vec<f64>,
    /// s · y
    curvature: f64,
}

impl Secant {
    pub fn new(s: Vec<f64>, y: Vec<f64>) -> Self {
        Self { curvature: arrays::dot(&s, &y), s, y }
    }

    fn between(from: &Point, to: &Point) -> Self {
        Self::new(difference(&to.coordinates, &from.coordinates), difference(&from.forces, &to.forces))
    }

    /// Whether the curvature stands clear of rounding, so that an update may divide by it.
    fn is_usable(&self) -> bool {
        let lengths = arrays::dot(&self.s, &self.s).sqrt() * arrays::dot(&self.y, &self.y).sqrt();
        self.curvature.is_normal() && self.curvature.abs() > 1e-12 * lengths
    }
}

/// What an optimiser has learnt.
#[derive(Debug)]
pub enum Memory {
    Fire(Fire),
    Bfgs(Bfgs),
    Lbfgs(Lbfgs),
}

#[derive(Debug)]
pub struct Descent {
    max_step: f64,
    pub filter: Option<Filter>,
    pub memory: Memory,
    /// Where the forces are known and the next step starts.
    pub here: Option<Point>,
}

impl Descent {
    pub fn new(structure: &Structure, fixed: &[[bool; 3]], settings: Relaxation) -> Result<Self, SetupError> {
        let filter = settings.cell.map(|free| Filter::new(structure, fixed, free)).transpose()?;
        let memory = match settings.optimizer {
            Optimizer::Fire => Memory::Fire(Fire::default()),
            Optimizer::Bfgs => Memory::Bfgs(Bfgs::default()),
            Optimizer::Lbfgs => Memory::Lbfgs(Lbfgs::default()),
        };
        Ok(Self { max_step: settings.max_step, filter, memory, here: None })
    }

    /// Gives the largest force.
    pub fn complete(&mut self, structure: &Structure, forces: Vec<Vector>, stress: [f64; 6]) -> Result<f64, Failure> {
        let (coordinates, forces) = match &self.filter {
            Some(filter) => filter.rows(structure.positions(), &forces, stress)?,
            None => (structure.positions().to_vec(), forces),
        };
        let largest = longest(&forces).ok_or(Failure::Overflow)?;
        self.here = Some(Point { coordinates: coordinates.into_flattened(), forces: forces.into_flattened() });
        Ok(largest)
    }

    pub fn advance(&mut self, structure: &Structure, fixed: &[[bool; 3]]) -> Result<Structure, Failure> {
        let here = self.here.take().ok_or(Failure::NoForces)?;
        let mut rows = here.coordinates.as_chunks::<3>().0.to_vec();
        let mut step = match &mut self.memory {
            Memory::Fire(fire) => fire.step(&here.forces),
            Memory::Bfgs(bfgs) => bfgs.step(here),
            Memory::Lbfgs(lbfgs) => lbfgs.step(here),
        };
        hold(step.as_chunks_mut().0, fixed);
        let length = match self.memory {
            Memory::Fire(_) => Some(arrays::dot(&step, &step).sqrt()).filter(|length| length.is_finite()),
            _ => longest(step.as_chunks().0),
        };
        rescale(&mut step, (self.max_step / length.ok_or(Failure::Overflow)?).min(1.0));
        for (row, &change) in rows.iter_mut().zip(step.as_chunks().0) {
            *row = add(*row, change);
        }
        match &mut self.filter {
            Some(filter) => filter.place(structure, &rows),
            None => Ok(structure.moved_to(rows)?),
        }
    }

    /// The operations of the next step that are more than a few for each atom.
    pub fn cost(&self) -> usize {
        match (&self.memory, &self.here) {
            (Memory::Bfgs(bfgs), Some(here)) => bfgs.cost(here),
            (Memory::Lbfgs(lbfgs), Some(here)) => 8 * (lbfgs.secants.len() + 1) * here.forces.len(),
            _ => 0,
        }
    }
}

impl Relaxation {
    /// The most numbers that the optimiser remembers.
    pub(crate) fn memory(&self, atoms: usize) -> usize {
        let size = self.coordinates(atoms);
        size.saturating_mul(match self.optimizer {
            Optimizer::Fire => 1,
            Optimizer::Bfgs => size / 2 + 4,
            Optimizer::Lbfgs => 2 * lbfgs::MEMORY + 2,
        })
    }

    /// The most numbers that it needs during a step, beside a few for each atom.
    pub(crate) fn scratch(&self, atoms: usize) -> usize {
        if self.optimizer == Optimizer::Bfgs { lanczos::scratch(self.coordinates(atoms)) } else { 0 }
    }

    fn coordinates(&self, atoms: usize) -> usize {
        atoms.saturating_add(if self.cell.is_some() { 3 } else { 0 }).saturating_mul(3)
    }
}

/// The length of the longest row, if all are finite.
pub fn longest(rows: &[Vector]) -> Option<f64> {
    let mut squares = rows.iter().map(|&row| dot(row, row));
    squares.try_fold(0.0, |most: f64, square| square.is_finite().then(|| most.max(square))).map(f64::sqrt)
}
