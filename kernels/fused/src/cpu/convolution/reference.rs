//! The convolution as plain loops, for any degrees.

use super::{BackwardCall, Coupling, ForwardCall};
use crate::cpu::{Edges, Real};

/// The entries of one part of an edge's matrix K, as (m₁, m₃, value).
fn matrix<T: Real>(coupling: &Coupling<T>, edges: &Edges<T>, edge: usize, part: usize) -> Vec<(usize, usize, T)> {
    let [d1, d2, d3] = coupling.degrees.map(|l| 2 * l + 1);
    let harmonic = |m2| edges.scratch.harmonics[edges.harmonic_index(edge, coupling.degrees[1].pow(2) + m2, part)];
    let entry = |m1, m3| (0..d2).map(|m2| coupling.dense[(m1 * d2 + m2) * d3 + m3] * harmonic(m2)).sum();
    (0..d1 * d3).map(|n| (n / d3, n % d3, entry(n / d3, n % d3))).collect()
}

impl<T: Real> ForwardCall<'_, '_, T> {
    pub(super) fn reference(self) {
        let Self { path, edges, input, output } = self;
        let ([d1, _, d3], width) = (path.coupling.degrees.map(|l| 2 * l + 1), path.width);
        output.fill(T::zero());
        for edge in 0..edges.list.len() {
            let (centre, neighbour) = (edges.list[edge].centre as usize, edges.list[edge].neighbour as usize);
            let radial: Vec<T> = (0..width).map(|c| edges.radial(edge, path.column + c)[0]).collect();
            for (m1, m3, k) in matrix(&path.coupling, edges, edge, 0) {
                for c in 0..width {
                    output[(centre * d3 + m3) * width + c] += radial[c] * k * input[(neighbour * d1 + m1) * width + c];
                }
            }
        }
    }
}

impl<T: Real> BackwardCall<'_, '_, T> {
    pub(super) fn reference(self) {
        let Self { path, edges, input, output, mut input_gradient } = self;
        let sent = input_gradient.is_some();
        let ([d1, _, d3], width) = (path.coupling.degrees.map(|l| 2 * l + 1), path.width);
        for edge in 0..edges.list.len() {
            let (centre, neighbour) = (edges.list[edge].centre as usize, edges.list[edge].neighbour as usize);
            let (sender, receiver) = if sent { (centre, neighbour) } else { (neighbour, centre) };
            let radial: Vec<[T; 2]> = (0..width).map(|c| edges.radial(edge, path.column + c)).collect();
            for part in 0..3 {
                let mut sum = T::zero();
                for (m1, m3, k) in matrix(&path.coupling, edges, edge, part) {
                    for (c, &[value, slope]) in radial.iter().enumerate() {
                        let at = (sender * d1 + m1) * width + c;
                        let pulled = path.sign(sent) * k * output[(receiver * d3 + m3) * width + c];
                        sum += pulled * input[at] * if part == 0 { slope } else { value };
                        if let (0, Some(gradient)) = (part, &mut input_gradient) {
                            gradient[at] += pulled * value;
                        }
                    }
                }
                edges.scratch.gradients[(edge * 3 + part) * edges.isa.lanes::<T>()] += sum;
            }
        }
    }
}
