//! Holding a GPU to the CPU, on structures made of a model's own elements. The same run compiles every kernel.

use std::fmt;
use std::sync::Arc;

use mlipd_atoms::{Cell, NeighbourList, Outputs, Potential, Precision, Prediction, Structure, System};
use mlipd_models::Program;

use super::{Gpu, LoadError};
use crate::cpu::{self, InstructionSet};

/// The side of a cubic cell of the diamond lattice, in Å. Neighbours are then 2.25 Å apart.
const SIDE: f64 = 5.2;

/// The largest differences between a device and the CPU.
#[derive(Debug, Clone, Copy)]
pub struct Agreement {
    /// In eV, over the largest force where that exceeds 1 eV/Å.
    energy: f64,
    /// Each as a share of the largest value.
    forces: f64,
    stress: f64,
    allowed: f64,
}

/// A disordered crystal of 8 `cells`³ atoms, of the model's first three elements and its last.
pub fn sample(program: &Program, cells: usize) -> System {
    system(program, cells, 8 * cells.pow(3), true, 0)
}

/// A crystal, a lone atom and a cluster.
pub(super) fn assorted(program: &Program) -> [System; 3] {
    [sample(program, 1), system(program, 1, 1, false, 0), system(program, 1, 5, false, program.heads.len() - 1)]
}

fn system(program: &Program, cells: usize, atoms: usize, periodic: bool, head: usize) -> System {
    let quarters =
        (0..(4 * cells).pow(3)).map(|n| [n / (16 * cells * cells), n / (4 * cells) % (4 * cells), n % (4 * cells)]);
    let sites = quarters.filter(|[x, y, z]| x % 2 == y % 2 && y % 2 == z % 2 && (x + y + z) % 4 < 2).take(atoms);
    let position = |(atom, site): (usize, [usize; 3])| {
        [0, 1, 2].map(|axis| SIDE / 4.0 * site[axis] as f64 + 0.15 * (((3 * atom + axis).pow(2) % 97) as f64).sin())
    };
    let (known, side) = (&program.elements, SIDE * cells as f64);
    let numbers = (0..atoms).map(|atom| known[if atom % 4 == 3 { known.len() - 1 } else { atom % 4 % known.len() }]);
    let cell = Cell::new([[side, 0.0, 0.0], [0.0, side, 0.0], [0.0, 0.0, side]], [periodic; 3]).expect("it is a cube");
    let mut structure = Structure::new(numbers.collect(), sites.enumerate().map(position).collect(), cell);
    for (condition, covered) in program.conditions() {
        let value = covered.map_or(1, |covered| (atoms as i32).clamp(*covered.start(), *covered.end()));
        structure = structure.and_then(|structure| structure.with_condition(condition, Some(value.into())));
    }
    let (structure, outputs) = (structure.expect("it is finite"), Outputs::default());
    let neighbours = NeighbourList::new(&structure, program.cutoff, usize::MAX);
    // Only a cutoff of dozens of Å finds too many neighbours in the crystal.
    neighbours.map_or_else(
        |_| system(program, 1, 8, false, head),
        |neighbours| System { structure, neighbours, head, outputs },
    )
}

/// The largest difference, with NaN as infinity, and the largest value of the second.
fn compare(found: &[Prediction], expected: &[Prediction], part: impl Fn(&Prediction) -> Vec<f64>) -> (f64, f64) {
    let pairs = found.iter().flat_map(&part).zip(expected.iter().flat_map(&part));
    pairs.fold((0.0, 0.0), |(error, size), (a, b)| {
        (if (a - b).is_nan() { f64::INFINITY } else { (a - b).abs().max(error) }, b.abs().max(size))
    })
}

impl Agreement {
    /// Holds a model that is on a GPU to the CPU, on one batch.
    pub fn check(
        program: &Arc<Program>,
        precision: Precision,
        (gpu, potential): (&Gpu, &dyn Potential),
        batch: &[System],
    ) -> Result<Self, LoadError> {
        let threads = rayon::current_num_threads();
        let found = potential.evaluate(batch, threads)?;
        let expected = cpu::potential(program.clone(), precision, InstructionSet::best()).evaluate(batch, threads)?;
        let (energy, _) = compare(&found, &expected, |each| each.energies.clone());
        let (forces, largest) = compare(&found, &expected, |each| each.forces.concat());
        let (stress, highest) = compare(&found, &expected, |each| each.stress.into_iter().flatten().collect());
        let allowed = match precision {
            Precision::Float32 if gpu.device.tf32 => 3e-2,
            Precision::Float32 => 3e-4,
            Precision::Float64 => 1e-7,
        };
        // The floors are for a model that gives these structures next to no force.
        let (forces, stress) = (forces / largest.max(1e-3), stress / highest.max(1e-4));
        let energy = energy / largest.max(1.0);
        let agreement = Self { energy, forces, stress, allowed };
        let holds = [energy, forces, stress].iter().all(|error| *error <= allowed);
        if holds { Ok(agreement) } else { Err(LoadError::Disagrees(agreement)) }
    }
}

impl fmt::Display for Agreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { energy, forces, stress, allowed } = self;
        write!(f, "relative errors of {energy:.0e} in energy, {forces:.0e} in forces and {stress:.0e} in stress, ")?;
        write!(f, "where {allowed:.0e} is allowed")
    }
}
