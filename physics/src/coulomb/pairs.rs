//! The sums over pairs: of all atoms of a molecule, or of screened charges within a cutoff.

use mlipd_atoms::COINCIDENT;
use mlipd_fused::cpu::electrostatics::{Field, LANES, Nearby, Screened, Sources, bare};

use super::{Fields, accumulate, workers};
use crate::share::share;
use crate::terms::{Context, Input};

const ATOMS_A_TASK: usize = 32;

const LEAST: f64 = COINCIDENT * COINCIDENT;

pub(super) fn direct_nanoseconds(atoms: f64) -> f64 {
    atoms * (30.0 + 1.3 * atoms)
}

/// For atoms with so many neighbours each.
pub(super) fn screened_nanoseconds(atoms: f64, neighbours: f64) -> f64 {
    // The search gathers what any atom of a block reaches, and each of those atoms sifts that.
    let block = atoms.min(32.0);
    let offered = (neighbours.cbrt() + 1.1 * block.cbrt()).powi(3);
    atoms * (50.0 + 6.5 * neighbours + offered * (0.65 + 14.0 / block))
}

pub(super) fn direct(input: &Input, context: &Context) -> Fields {
    let positions = input.structure.positions();
    let padded = |value: &dyn Fn(usize) -> f64| -> Vec<f64> {
        let places = 0..positions.len().next_multiple_of(LANES);
        places.map(|atom| if atom < positions.len() { value(atom) } else { 0.0 }).collect()
    };
    let coordinates = [0, 1, 2].map(|axis| padded(&|atom| positions[atom][axis]));
    let charges = padded(&|atom| input.charges[atom]);
    let sources = Sources { coordinates: coordinates.each_ref().map(Vec::as_slice), charges: &charges, least: LEAST };
    let mut atoms = vec![Field::default(); positions.len()];
    let tasks = positions.chunks(ATOMS_A_TASK).zip(atoms.chunks_mut(ATOMS_A_TASK));
    let mut workers = workers(context.threads, direct_nanoseconds(positions.len() as f64));
    share(&mut workers, tasks, |(), (points, fields)| bare(context.isa, sources, points, fields));
    Fields { atoms, virial: [0.0; 6] }
}

/// `own` is the potential at an atom of a unit charge on it.
pub(super) fn screened((function, cutoff): (Screened, f64), own: f64, input: &Input, context: &Context) -> Fields {
    let mut atoms = context.search.map(cutoff, context.threads, |scratch: &mut (Vec<f64>, Nearby), near, fields| {
        let (charges, nearby) = scratch;
        charges.clear();
        charges.extend(near.sources.iter().map(|&atom| input.charges[atom as usize]));
        let sources = Sources { coordinates: near.coordinates.each_ref().map(Vec::as_slice), charges, least: LEAST };
        function.sum(context.isa, (sources, near.limit), &near.centres, nearby, fields);
    });
    let mut virial = [0.0; 6];
    for (field, charge) in atoms.iter_mut().zip(input.charges) {
        field.potential += own * charge;
        accumulate(&mut virial, 0.5 * charge, field.virial);
    }
    Fields { atoms, virial }
}
