//! The fused convolution: one path of a channel-wise tensor product, summed over each atom's edges.
//!
//! `output[i, m₃, c] = Σⱼ R_c(rᵢⱼ) Σ_m₁ K[m₃, m₁] input[j, m₁, c]`, with `K = Σ_m₂ C[m₁, m₂, m₃] Y_m₂(r̂ᵢⱼ)`.
//!
//! K is the same for all channels, so it is formed once an edge. R comes from a spline table. No message is
//! stored: an atom's sums stay in registers while its edges stream by.

mod backward;
mod coupling;
mod forward;
mod reference;

pub use self::coupling::Coupling;
use super::{Edges, Pass, Real, padded};

/// One path of a convolution.
#[derive(Debug, Clone)]
pub struct Path<T> {
    /// The constants C.
    pub coupling: Coupling<T>,
    /// The padded number of channels.
    pub width: usize,
    /// The column of the radial table that channel 0 reads.
    pub column: usize,
}

/// The features that a backward convolution works on.
pub struct Gradients<'a, T> {
    /// dE/d(output), for all atoms.
    pub output: &'a [T],
    /// The centres' input.
    pub input: &'a [T],
    /// The centres' dE/d(input), which is added to.
    pub input_gradient: &'a mut [T],
}

/// Runs the kernel that is compiled for a path's degrees: all up to 3, and those of MACE with `max_ell` 4.
/// Any other path runs the reference.
macro_rules! specialise {
    ($module:ident::$kernel:ident, $call:expr) => {
        specialise!($module::$kernel, $call,
            (0 0 0) (0 1 1) (0 2 2) (0 3 3) (1 0 1) (1 1 0) (1 1 1) (1 1 2) (1 2 1) (1 2 2)
            (1 2 3) (1 3 2) (1 3 3) (2 0 2) (2 1 1) (2 1 2) (2 1 3) (2 2 0) (2 2 1) (2 2 2)
            (2 2 3) (2 3 1) (2 3 2) (2 3 3) (3 0 3) (3 1 2) (3 1 3) (3 2 1) (3 2 2) (3 2 3)
            (3 3 0) (3 3 1) (3 3 2) (3 3 3) (0 4 4) (1 3 4) (1 4 3) (2 2 4) (2 4 2) (2 4 4))
    };
    ($module:ident::$kernel:ident, $call:expr, $(($l1:literal $l2:literal $l3:literal))*) => {{
        let call = $call;
        match call.path.coupling.sparse_degrees() {
            $(Some([$l1, $l2, $l3]) => call.edges.isa.run($module::$kernel::<T, { 2 * $l1 + 1 }, $l2, { 2 * $l3 + 1 }>(call)),)*
            _ => call.reference(),
        }
    }};
}

impl<T: Real> Path<T> {
    /// Gathers from `input`, which holds all atoms, and overwrites the centres' `output`.
    pub fn forward(&self, edges: &mut Edges<T>, input: &[T], output: &mut [T]) {
        let [inputs, outputs] = self.check(edges, Pass::Forward);
        assert!(input.len() / inputs >= edges.gathered_atoms && output.len() == edges.centres() * outputs);
        specialise!(forward::Forward, ForwardCall { path: self, edges, input, output });
    }

    /// Adds to the gradient of the centres' input, and to that of the edges.
    pub fn backward(&self, edges: &mut Edges<T>, features: Gradients<T>) {
        let [inputs, outputs] = self.check(edges, Pass::Backward);
        assert!(features.output.len() / outputs >= edges.gathered_atoms);
        assert!(
            features.input.len() == edges.centres() * inputs && features.input_gradient.len() == features.input.len()
        );
        specialise!(backward::Backward, BackwardCall { path: self, edges, features });
    }

    /// Checks that the path fits the edges, and returns an atom's input and output lengths.
    fn check(&self, edges: &Edges<T>, pass: Pass) -> [usize; 2] {
        let [l1, l2, l3] = self.coupling.degrees;
        assert!(edges.pass == pass && (l2 + 1).pow(2) <= edges.harmonic_count);
        assert!(self.width > 0 && self.width == padded::<T>(self.width));
        assert!(self.column <= edges.table_width && self.width <= edges.table_width - self.column);
        [l1, l3].map(|l| (2 * l + 1) * self.width)
    }
}

/// The checked arguments of [`Path::forward`].
struct ForwardCall<'a, 'b, T> {
    path: &'a Path<T>,
    edges: &'a mut Edges<'b, T>,
    input: &'a [T],
    output: &'a mut [T],
}

/// The checked arguments of [`Path::backward`].
struct BackwardCall<'a, 'b, T> {
    path: &'a Path<T>,
    edges: &'a mut Edges<'b, T>,
    features: Gradients<'a, T>,
}
