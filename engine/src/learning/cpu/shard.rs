//! Some structures through the four passes.

use std::ops::Range;

use mlipd_atoms::{Prediction, System};
use mlipd_fused::cpu::{Buffer, InstructionSet, Real};
use mlipd_models::Program;
use mlipd_models::program::Kind;

use super::geometry::Geometry;
use super::tape::Tape;
use crate::learning::{Loss, Pull, Seeds};
use crate::per_kind::kind_of;
use crate::reduce;

/// What the shards of a batch have in common.
pub(super) struct Context<'a, T> {
    pub program: &'a Program,
    pub tape: &'a Tape<T>,
    /// Those of the batch, in order.
    pub kinds: &'a [Kind],
    pub isa: InstructionSet,
}

/// For each array, its values and their tangents.
pub(super) type Planes<T> = Vec<[Buffer<T>; 2]>;

/// The first `P` planes of an array.
pub(super) fn planes<T, const P: usize>(both: &[Buffer<T>; 2]) -> [&[T]; P] {
    std::array::from_fn(|plane| &*both[plane])
}

/// Its memory is kept from batch to batch.
#[derive(Default)]
pub(super) struct Shard<T> {
    pub geometry: Geometry<T>,
    pub values: Planes<T>,
    /// The energy's gradient by each array. Its tangent is the loss's.
    pub adjoints: Planes<T>,
    /// Of an array that is a curve: its slope, and its curvature times its input's tangent.
    pub slopes: Planes<T>,
    /// The energy's gradient by each harmonic of each edge.
    pub by_harmonic: Vec<T>,
    /// And by each pair's distance.
    pub by_distance: Vec<f64>,
    /// The loss's gradient by each table.
    pub gradients: Vec<Buffer<T>>,
}

impl<T: Real> Shard<T> {
    pub fn run(&mut self, context: &Context<T>, batch: &[System], loss: Loss) {
        let Context { program, tape, .. } = context;
        self.geometry = Geometry::new(context, batch);
        for all in [&mut self.values, &mut self.adjoints, &mut self.slopes] {
            all.resize_with(tape.arrays.len(), Default::default);
        }
        self.gradients.resize_with(tape.tables.len(), Buffer::default);
        tape.tables.iter().zip(&mut self.gradients).for_each(|(table, gradient)| table.clear(gradient));
        self.by_harmonic = vec![T::zero(); self.geometry.harmonics[0].len()];
        self.by_distance = vec![0.0; self.geometry.pairs.len()];
        // For each atom: its system, and its place there.
        let atoms = batch
            .iter()
            .enumerate()
            .flat_map(|(index, system)| (0..system.structure.atoms()).map(move |atom| (index, atom)));
        let atoms: Vec<(usize, usize)> = atoms.collect();
        let scale = |(index, atom): (usize, usize)| program.rescaling(kind_of(program, &batch[index], atom)).scale;

        self.forward::<1>(context);
        self.clear_adjoints(tape, 0);
        self.seed(tape, (&tape.readouts[0], 0), |atom| scale(atoms[atom]));
        self.backward::<1>(context);

        let firsts = atoms.iter().enumerate().filter(|(_, (_, atom))| *atom == 0);
        let seeds: Vec<_> = firsts
            .map(|(first, &(index, _))| self.ask(context, (&batch[index], first), |found| loss(index, found)))
            .collect();
        self.geometry.displace(batch, &seeds);

        self.forward::<2>(context);
        self.clear_adjoints(tape, 1);
        self.seed(tape, (&tape.readouts[0], 1), |atom| seeds[atoms[atom].0].energy * scale(atoms[atom]));
        self.seed(tape, (&tape.readouts[1], 1), |atom| seeds[atoms[atom].0].energy);
        for (property, &array) in tape.properties.iter().enumerate() {
            self.seed(tape, (&[array], 1), |atom| seeds[atoms[atom].0].properties[property][atoms[atom].1]);
        }
        self.backward::<2>(context);
    }

    /// Puts the prediction for a system, whose atoms begin at `first`, to the loss.
    fn ask(
        &self,
        &Context { program, tape, .. }: &Context<T>,
        (system, first): (&System, usize),
        loss: impl FnOnce(&Prediction) -> Pull,
    ) -> Seeds {
        let geometry = &self.geometry;
        let number = |array: usize, atom: usize| {
            self.values[array][0][geometry.rows[first + atom] * tape.arrays[array].block()].as_f64()
        };
        let prediction = reduce::prediction(program, system, |atom, sums| {
            for (other, edge) in system.neighbours.of(atom).iter().zip(geometry.offsets[first + atom]..) {
                sums.add_edge(other.atom, other.vector, geometry.gradient(edge, &self.by_harmonic, &self.by_distance));
            }
            tape.readouts.each_ref().map(|arrays| arrays.iter().map(|&array| number(array, atom)).sum())
        });
        Seeds::new((program, system), prediction, |property, atom| number(tape.properties[property], atom), loss)
    }

    fn clear_adjoints(&mut self, tape: &Tape<T>, plane: usize) {
        for (array, adjoint) in tape.arrays.iter().zip(&mut self.adjoints) {
            adjoint[plane].reuse(self.geometry.count(array.rows) * array.block()).fill(T::zero());
        }
    }

    /// Adds a number for each atom to one plane of the adjoints of some scalars.
    fn seed(&mut self, tape: &Tape<T>, (arrays, plane): (&[usize], usize), number: impl Fn(usize) -> f64) {
        for &array in arrays {
            for (atom, row) in self.geometry.rows.iter().enumerate() {
                self.adjoints[array][plane][row * tape.arrays[array].block()] += T::from_f64(number(atom));
            }
        }
    }
}

/// The part of an array that some rows of `block` numbers take.
pub(super) fn span(rows: &Range<usize>, block: usize) -> Range<usize> {
    rows.start * block..rows.end * block
}

pub(super) fn add_to<T: Real>(sums: &mut [T], terms: &[T]) {
    sums.iter_mut().zip(terms).for_each(|(sum, &term)| *sum += term);
}
