//! The fused convolution: one path of a channel-wise tensor product, summed over each atom's edges.
//!
//! `output[i, m₃, c] = Σⱼ R_c(rᵢⱼ) Σ_m₁ K[m₃, m₁] input[j, m₁, c]`, with `K = Σ_m₂ C[m₁, m₂, m₃] Y_m₂(r̂ᵢⱼ)`.
//!
//! K is the same for all channels, so it is formed once an edge. R comes from a spline table. No message is
//! stored: an atom's sums stay in registers while its edges stream by.

/// A loop over up to nine components, written out. Sums stay in registers only if every index is a constant, and
/// the compiler gives up on unrolling the larger paths.
macro_rules! unroll {
    ($index:ident, $count:expr, $body:block) => {
        unroll!($index, $count, $body, 0 1 2 3 4 5 6 7 8)
    };
    ($index:ident, $count:expr, $body:block, $($value:literal)*) => {
        $(if const { $value < $count } {
            let $index: usize = $value;
            $body
        })*
    };
}

mod backward;
mod bundle;
mod coupling;
mod forward;
mod reference;

use self::backward::Backward;
pub use self::bundle::{Bundle, Form};
pub use self::coupling::Coupling;
use self::forward::Forward;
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

/// Runs the kernel that is compiled for a path's degrees: all up to 3, and those of MACE with `max_ell` 4.
/// Any other path runs the reference.
macro_rules! specialise {
    ($call:expr, $kernel:ident $(, $sent:literal)?) => {
        specialise!($call, $kernel [$($sent)?]
            (0 0 0) (0 1 1) (0 2 2) (0 3 3) (1 0 1) (1 1 0) (1 1 1) (1 1 2) (1 2 1) (1 2 2)
            (1 2 3) (1 3 2) (1 3 3) (2 0 2) (2 1 1) (2 1 2) (2 1 3) (2 2 0) (2 2 1) (2 2 2)
            (2 2 3) (2 3 1) (2 3 2) (2 3 3) (3 0 3) (3 1 2) (3 1 3) (3 2 1) (3 2 2) (3 2 3)
            (3 3 0) (3 3 1) (3 3 2) (3 3 3) (0 4 4) (1 3 4) (1 4 3) (2 2 4) (2 4 2) (2 4 4))
    };
    ($call:expr, $kernel:ident $flags:tt $(($l1:literal $l2:literal $l3:literal))*) => {{
        let call = $call;
        match call.path.coupling.sparse_degrees() {
            $(Some([$l1, $l2, $l3]) => specialise!(@run call, $kernel $flags $l1 $l2 $l3),)*
            _ => call.reference(),
        }
    }};
    (@run $call:ident, $kernel:ident [$($flag:literal)?] $l1:literal $l2:literal $l3:literal) => {
        $call.edges.isa.run($kernel::<T, { 2 * $l1 + 1 }, $l2, { 2 * $l3 + 1 } $(, $flag)?>($call))
    };
}

impl<T: Real> Path<T> {
    /// Gathers from `input`, which holds all atoms, and overwrites the centres' `output`.
    pub fn forward(&self, edges: &mut Edges<T>, input: &[T], output: &mut [T]) {
        self.check_forward(edges, input, output);
        specialise!(ForwardCall { path: self, edges, input, output }, Forward);
    }

    /// Takes the messages that the centres sent backward: from the centres' `input` and dE/d(output) of all atoms,
    /// it adds to the gradients of the edges and of that input.
    pub fn backward(&self, edges: &mut Edges<T>, (input, output): (&[T], &[T]), input_gradient: &mut [T]) {
        self.check_backward(edges, (input, output), input_gradient);
        let call = BackwardCall { path: self, edges, input, output, input_gradient: Some(input_gradient) };
        specialise!(call, Backward, true);
    }

    /// Takes the messages that the centres received backward: from the `input` of all atoms and the centres'
    /// dE/d(output), it adds to the gradients of the edges alone. This is quicker where the input is a constant.
    pub fn backward_to_edges(&self, edges: &mut Edges<T>, (input, output): (&[T], &[T])) {
        let [inputs, outputs] = self.check(edges, Pass::Backward);
        assert!(input.len() / inputs >= edges.gathered_atoms && output.len() == edges.centres() * outputs);
        let call = BackwardCall { path: self, edges, input, output, input_gradient: None };
        // What does not depend on positions is a scalar.
        specialise!(call, Backward [false] (0 0 0) (0 1 1) (0 2 2) (0 3 3) (0 4 4));
    }

    /// Going backward the harmonics are those of messages that the centres sent. Y(−r̂) = (−1)ˡ Y(r̂).
    fn sign(&self, sent: bool) -> T {
        if sent || self.coupling.degrees[1].is_multiple_of(2) { T::one() } else { -T::one() }
    }

    fn check_forward(&self, edges: &Edges<T>, input: &[T], output: &[T]) {
        let [inputs, outputs] = self.check(edges, Pass::Forward);
        assert!(input.len() / inputs >= edges.gathered_atoms && output.len() == edges.centres() * outputs);
    }

    fn check_backward(&self, edges: &Edges<T>, (input, output): (&[T], &[T]), input_gradient: &[T]) {
        let [inputs, outputs] = self.check(edges, Pass::Backward);
        assert!(output.len() / outputs >= edges.gathered_atoms);
        assert!(input.len() == edges.centres() * inputs && input_gradient.len() == input.len());
    }

    /// Checks that the path fits the edges, and returns an atom's input and output lengths.
    fn check(&self, edges: &Edges<T>, pass: Pass) -> [usize; 2] {
        let [l1, l2, l3] = self.coupling.degrees;
        assert!(edges.pass == pass && (l2 + 1).pow(2) <= edges.harmonic_count);
        assert!(self.width > 0 && self.width == padded::<T>(self.width) && self.column == padded::<T>(self.column));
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

/// The checked arguments of [`Path::backward`] or [`Path::backward_to_edges`].
struct BackwardCall<'a, 'b, T> {
    path: &'a Path<T>,
    edges: &'a mut Edges<'b, T>,
    input: &'a [T],
    output: &'a [T],
    /// Present if the centres are the senders.
    input_gradient: Option<&'a mut [T]>,
}
