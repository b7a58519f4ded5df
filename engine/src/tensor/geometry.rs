//! What depends on a batch's positions and on no learned weight.

use burn_tensor::backend::Backend;
use burn_tensor::{Int, Tensor};
use mlipd_atoms::vector::norm;
use mlipd_atoms::{Condition, System};
use mlipd_models::Program;
use mlipd_models::program::Kind;

use super::Place;
use crate::dual::Dual;
use crate::harmonics;
use crate::per_kind::kind_of;
use crate::radial::basis;

/// The edges end with one that is padding, since tensors cannot be empty. Its harmonics are zero.
pub(super) struct Geometry<B: Backend> {
    /// Of each atom.
    pub kinds: Vec<Kind>,
    pub conditions: Vec<[f64; 2]>,
    pub centres: Tensor<B, 1, Int>,
    pub neighbours: Tensor<B, 1, Int>,
    /// `[edge, axis]`, from the centre.
    pub vectors: Tensor<B, 2>,
    pub directions: Tensor<B, 2>,
    /// `[edge, function]`, and its derivative by the distance.
    pub basis: [Tensor<B, 2>; 2],
    /// `[edge, 1]`: the factor of the networks' outputs, and its derivative.
    pub envelope: [Tensor<B, 2>; 2],
    /// `[edge, l² + l + m]`
    pub harmonics: Tensor<B, 2>,
    /// `[edge, l² + l + m, axis]`: their derivatives by the vector.
    pub harmonic_slopes: Tensor<B, 3>,
}

impl<B: Backend> Geometry<B> {
    pub fn new(program: &Program, batch: &[System], place: &Place<B>) -> Self {
        let (mut kinds, mut conditions, mut ends, mut vectors) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for system in batch {
            let first = kinds.len();
            for atom in 0..system.structure.atoms() {
                kinds.push(kind_of(program, system, atom));
                conditions.push(Condition::ALL.map(|condition| system.structure.condition(condition)));
                ends.extend(system.neighbours.of(atom).iter().map(|other| [first + atom, first + other.atom as usize]));
                vectors.extend(system.neighbours.of(atom).iter().map(|other| other.vector));
            }
        }
        let degree = harmonics::highest(program);
        let radius = |atom: usize| program.basis.transform.map_or(0.0, |_| program.basis.radii[kinds[atom].element]);
        let functions = ends
            .iter()
            .zip(&vectors)
            .flat_map(|(&[a, b], &v)| basis::evaluate(program, radius(a) + radius(b), norm(v)));
        let functions: Vec<Dual> = functions.collect();
        let envelope: Vec<Dual> = vectors.iter().map(|&vector| basis::factors(program, norm(vector))[1]).collect();
        let angular: Vec<_> = vectors.iter().flat_map(|&vector| harmonics::evaluate(vector, degree)).collect();

        let (edges, count) = (ends.len() + 1, (degree + 1).pow(2));
        let padded = |values: &mut dyn Iterator<Item = f64>, width: usize| {
            place.floats(values.chain(std::iter::repeat_n(0.0, width)).collect(), [edges, width])
        };
        let parts: [fn(&Dual) -> f64; 2] = [|x| x.value, |x| x.slope];
        let [centres, neighbours] = [0, 1].map(|end| place.indices(ends.iter().map(|pair| pair[end]).chain([0])));
        Self {
            centres,
            neighbours,
            vectors: padded(&mut vectors.iter().flatten().copied(), 3),
            directions: padded(&mut vectors.iter().flat_map(|&v| v.map(|x| x / norm(v))), 3),
            basis: parts.map(|part| padded(&mut functions.iter().map(part), program.basis.basis.count())),
            envelope: parts.map(|part| padded(&mut envelope.iter().map(part), 1)),
            harmonics: padded(&mut angular.iter().map(|each| each.0), count),
            harmonic_slopes: padded(&mut angular.iter().flat_map(|each| each.1), 3 * count).reshape([edges, count, 3]),
            kinds,
            conditions,
        }
    }
}
