//! One path of a convolution, of any degrees, whose radial factors are given for each pair of atoms.
//!
//! `output[centre, m₃, c] += radial[pair, c] Σ C[m₁, m₂, m₃] input[neighbour, m₁, c] Y[m₂]` for each edge.

use pulp::Simd;

use super::jet::Jet;
use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::{InstructionSet, Real, padded};

/// The rows that an edge joins.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Edge {
    pub centre: usize,
    pub neighbour: usize,
    pub pair: usize,
}

/// A path's constants.
#[derive(Debug)]
pub struct Convolution<T> {
    components: [usize; 3],
    /// Each constant that is not zero, with its place in `[m₁][m₃]` and its m₂.
    terms: Vec<(usize, usize, T)>,
    width: usize,
}

/// The planes of what a path reads.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Operands<'a, T, const P: usize> {
    pub edges: &'a [Edge],
    /// `[edge][l² + l + m]`
    pub harmonics: [&'a [T]; P],
    pub input: [&'a [T]; P],
    pub radial: [&'a [T]; P],
}

/// What the backward pass adds its last plane to.
#[allow(missing_docs)]
pub struct Gradients<'a, T> {
    pub input: &'a mut [T],
    pub radial: &'a mut [T],
    /// Only forces need them, so they are left alone when there are tangents.
    pub harmonics: &'a mut [T],
}

impl<T: Real> Convolution<T> {
    /// `coupling` is row-major.
    pub fn new(degrees: [usize; 3], coupling: &[f64], channels: usize) -> Self {
        let components @ [_, d2, d3] = degrees.map(|degree| 2 * degree + 1);
        let terms = coupling.iter().enumerate().filter(|(_, constant)| **constant != 0.0);
        let terms = terms.map(|(n, &constant)| (n / (d2 * d3) * d3 + n % d3, n / d3 % d2, T::from_f64(constant)));
        Self { components, terms: terms.collect(), width: padded::<T>(channels) }
    }

    /// Adds to the last plane of the output.
    pub fn forward<const P: usize>(&self, isa: InstructionSet, operands: Operands<T, P>, output: &mut [T]) {
        isa.run(Forward { path: self, operands, output });
    }

    /// `given` is the gradient of the output.
    pub fn backward<const P: usize>(
        &self,
        isa: InstructionSet,
        (operands, given): (Operands<T, P>, [&[T]; P]),
        gradients: Gradients<T>,
    ) {
        isa.run(Backward { path: self, operands, given, gradients });
    }

    /// Where an edge's harmonics of this degree begin.
    #[inline(always)]
    fn harmonics_at<const P: usize>(&self, operands: &Operands<T, P>, edge: usize) -> usize {
        edge * (operands.harmonics[0].len() / operands.edges.len()) + (self.components[1] / 2).pow(2)
    }

    /// `matrix[m₁][m₃] = Σ C Y`, which all channels share.
    #[inline(always)]
    fn couple<const P: usize>(&self, harmonics: [&[T]; P], first: usize, matrix: &mut [[T; P]]) {
        matrix.fill([T::zero(); P]);
        for &(entry, m2, constant) in &self.terms {
            for plane in 0..P {
                matrix[entry][plane] += constant * harmonics[plane][first + m2];
            }
        }
    }
}

struct Forward<'a, T, const P: usize> {
    path: &'a Convolution<T>,
    operands: Operands<'a, T, P>,
    output: &'a mut [T],
}

impl<T: Real, const P: usize> Kernel for Forward<'_, T, P> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (Self { path, operands, output }, zero) = (self, Jet::<S, T, P>::zero(simd));
        let ([d1, _, d3], width) = (path.components, path.width);
        let (mut matrix, mut sent) = (vec![[T::zero(); P]; d1 * d3], vec![zero; d1]);
        for (index, edge) in operands.edges.iter().enumerate() {
            path.couple(operands.harmonics, path.harmonics_at(&operands, index), &mut matrix);
            for channel in (0..width).step_by(Vector::<S, T>::LANES) {
                let radial = Jet::read(simd, operands.radial, edge.pair * width + channel);
                for m1 in 0..d1 {
                    sent[m1] =
                        radial.times(Jet::read(simd, operands.input, (edge.neighbour * d1 + m1) * width + channel));
                }
                for m3 in 0..d3 {
                    let mut sum = zero;
                    for m1 in 0..d1 {
                        sum = Jet::splat(simd, matrix[m1 * d3 + m3]).mul_add(sent[m1], sum);
                    }
                    sum.add_to(simd, &mut output[(edge.centre * d3 + m3) * width + channel..]);
                }
            }
        }
    }
}

struct Backward<'a, T, const P: usize> {
    path: &'a Convolution<T>,
    operands: Operands<'a, T, P>,
    given: [&'a [T]; P],
    gradients: Gradients<'a, T>,
}

impl<T: Real, const P: usize> Kernel for Backward<'_, T, P> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (Self { path, operands, given, gradients }, zero) = (self, Jet::<S, T, P>::zero(simd));
        let ([d1, d2, d3], width) = (path.components, path.width);
        let (mut matrix, turns) = (vec![[T::zero(); P]; d1 * d3], P == 1 && d2 > 1);
        let (mut by_matrix, mut by_harmonic) = (vec![zero; d1 * d3], vec![zero; d2]);
        for (index, edge) in operands.edges.iter().enumerate() {
            let first = path.harmonics_at(&operands, index);
            path.couple(operands.harmonics, first, &mut matrix);
            for channel in (0..width).step_by(Vector::<S, T>::LANES) {
                let (radial, mut by_radial) = (Jet::read(simd, operands.radial, edge.pair * width + channel), zero);
                for (m1, (row, by_row)) in matrix.chunks(d3).zip(by_matrix.chunks_mut(d3)).enumerate() {
                    let at = (edge.neighbour * d1 + m1) * width + channel;
                    let (input, mut pulled) = (Jet::read(simd, operands.input, at), zero);
                    let sent = radial.times(input);
                    for (m3, (&entry, by_entry)) in row.iter().zip(by_row).enumerate() {
                        let given = Jet::read(simd, given, (edge.centre * d3 + m3) * width + channel);
                        pulled = Jet::splat(simd, entry).mul_add(given, pulled);
                        if turns {
                            *by_entry = sent.mul_add(given, if channel == 0 { zero } else { *by_entry });
                        }
                    }
                    radial.times(pulled).add_to(simd, &mut gradients.input[at..]);
                    by_radial = input.mul_add(pulled, by_radial);
                }
                by_radial.add_to(simd, &mut gradients.radial[edge.pair * width + channel..]);
            }
            if turns {
                for &(entry, m2, constant) in &path.terms {
                    by_harmonic[m2] = by_matrix[entry].scale_add(Vector::splat(simd, constant), by_harmonic[m2]);
                }
                for (sum, lanes) in gradients.harmonics[first..].iter_mut().zip(&mut by_harmonic) {
                    *sum += std::mem::replace(lanes, zero).0[0].sum();
                }
            }
        }
    }
}
