//! Several paths from one input, as one kernel.
//!
//! Up to degree 2, a path is a dot, cross or outer product of the input with the edge's direction, and paths from the
//! same input share those products. Written so, they take a third fewer operations than with a matrix K each.
//! The reference is the paths one by one.

/// Evaluates an expression with a name bound to the [`Formula`] of a [`Form`].
macro_rules! with_formula {
    ($form:expr, $name:ident, $body:expr) => {
        with_formula!($form, $name, $body, Scalar scalar Spread, VectorEven vector Even, VectorOdd vector Odd,
            TensorContracted tensor Contracted, TensorTurned tensor Turned)
    };
    ($form:expr, $name:ident, $body:expr, $($variant:ident $module:ident $formula:ident),*) => {
        match $form {
            $(Form::$variant => {
                use crate::cpu::convolution::bundle::$module::$formula as $name;
                $body
            })*
        }
    };
}

mod cartesian;
mod form;
mod kernel;
mod message;
mod scalar;
mod tensor;
mod vector;

use std::marker::PhantomData;

use pulp::Simd;

use self::cartesian::{Components, Triple};
pub use self::form::Form;
use self::kernel::{Backward, Forward};
use self::message::{EdgeSums, Messages, Sent};
use super::{Coupling, Path};
use crate::cpu::{Edges, Real};

/// The most paths in a bundle.
const PATHS: usize = 4;

/// Entries beyond a formula's paths are never read, and cost nothing once it is inlined.
type PerPath<V> = [V; PATHS];

trait Formula: Copy {
    const DEGREES: &[[usize; 3]];

    /// The channels that published models have here, and for which float32 has kernels of its own.
    const WIDTHS: &[usize];

    /// Each path's sum over the messages. Where the sums overflow sixteen registers and the paths share no product,
    /// it is quicker to go over the messages twice.
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>>;

    /// Adds to the derivatives of a message whose direction is `n`.
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>);

    /// The whole derivative by the direction, once all channels have gone backward.
    #[inline(always)]
    fn by_direction<S: Simd, T: Real>(_: Triple<S, T>, sums: EdgeSums<S, T>) -> Triple<S, T> {
        sums.by_direction
    }
}

/// The components of a path's input (0) or output (2), or none beyond the last path.
#[inline(always)]
const fn components<F: Formula>(path: usize, side: usize) -> usize {
    if path < F::DEGREES.len() { 2 * F::DEGREES[path][side] + 1 } else { 0 }
}

/// Whether a formula has kernels for just this width.
const fn has_width<F: Formula, T>(width: usize) -> bool {
    let mut index = 0;
    while index < F::WIDTHS.len() && F::WIDTHS[index] != width {
        index += 1;
    }
    index < F::WIDTHS.len() && size_of::<T>() == size_of::<f32>()
}

/// Runs the kernel that is compiled for a bundle's form and width.
macro_rules! run {
    ($bundle:ident, $isa:ident, $kernel:ident $fields:tt) => {
        with_formula!($bundle.form, F, run!(@widths $bundle, $isa, $kernel $fields 32 64 128))
    };
    (@widths $bundle:ident, $isa:ident, $kernel:ident $fields:tt $($width:literal)*) => {
        $(if const { has_width::<F, T>($width) } && $bundle.paths[0].width == $width {
            $isa.run(run!(@new $kernel $width $fields))
        } else)* {
            $isa.run(run!(@new $kernel 0 $fields))
        }
    };
    (@new $kernel:ident $width:literal { $($field:ident),* }) => {
        $kernel::<T, F, $width> { $($field,)* formula: PhantomData }
    };
}

/// The paths of a [`Form`], with its constants.
#[derive(Debug, Clone)]
pub struct Bundle<T> {
    form: Form,
    paths: Vec<Path<T>>,
}

impl<T: Real> Bundle<T> {
    /// Each path has `width` channels, padded, and as many columns of the radial table, from `column` on.
    pub fn new(form: Form, width: usize, column: usize) -> Self {
        let paths = form.degrees().iter().enumerate().map(|(index, &degrees)| Path {
            coupling: Coupling::new(degrees, &form.constants(index)),
            width,
            column: column + index * width,
        });
        Self { form, paths: paths.collect() }
    }

    /// [`Path::forward`] for each path.
    pub fn forward(&self, edges: &mut Edges<T>, input: &[T], outputs: &mut [&mut [T]]) {
        assert_eq!(outputs.len(), self.paths.len());
        self.paths.iter().zip(&*outputs).for_each(|(path, output)| path.check_forward(edges, input, output));
        let (isa, paths) = (edges.isa, &self.paths[..]);
        run!(self, isa, Forward { paths, edges, input, outputs });
    }

    /// [`Path::backward`] for each path.
    pub fn backward(&self, edges: &mut Edges<T>, (input, outputs): (&[T], &[&[T]]), input_gradient: &mut [T]) {
        assert_eq!(outputs.len(), self.paths.len());
        for (path, output) in self.paths.iter().zip(outputs) {
            path.check_backward(edges, (input, output), input_gradient);
        }
        let (isa, paths) = (edges.isa, &self.paths[..]);
        run!(self, isa, Backward { paths, edges, input, outputs, input_gradient });
    }
}
