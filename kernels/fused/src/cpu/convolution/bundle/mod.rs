//! Several paths from one input, as one kernel.
//!
//! Up to degree 2, a path is a dot, cross or outer product of the input with the edge's direction, and paths from the
//! same input share those products. Written so, they take a third fewer operations than with a matrix K each.
//! The reference is the paths one by one.

/// Evaluates an expression with a name bound to the [`Formula`] of a [`Form`].
macro_rules! with_formula {
    ($form:expr, $name:ident, $body:expr) => {
        with_formula!($form, $name, $body, VectorEven vector Even, VectorOdd vector Odd,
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
mod tensor;
mod vector;

use std::marker::PhantomData;

use pulp::Simd;

use self::cartesian::{Components, Triple};
pub use self::form::Form;
use self::kernel::{Backward, Forward};
use super::{Coupling, Path};
use crate::cpu::simd::Vector;
use crate::cpu::{Edges, Real};

/// The most paths in a bundle.
const PATHS: usize = 4;

/// Entries beyond a formula's paths are never read, and cost nothing once it is inlined.
type PerPath<V> = [V; PATHS];

/// What one edge brings to one register of channels.
struct Message<S: Simd, T: Real> {
    /// From the receiver to the sender.
    direction: Triple<S, T>,
    input: Components<S, T>,
    radial: PerPath<Vector<S, T>>,
}

/// The energy's derivatives by parts of a [`Message`].
struct Gradients<S: Simd, T: Real> {
    direction: Triple<S, T>,
    input: Components<S, T>,
}

trait Formula {
    const DEGREES: &[[usize; 3]];

    /// Each path's sum over the messages.
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Iterator<Item = Message<S, T>>) -> PerPath<Components<S, T>>;

    /// From the derivatives `g` by each path's sum, adds to `sums` and returns those by the radial values.
    fn backward<S: Simd, T: Real>(
        message: Message<S, T>,
        g: PerPath<Components<S, T>>,
        sums: &mut Gradients<S, T>,
    ) -> PerPath<Vector<S, T>>;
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
        with_formula!(self.form, F, isa.run(Forward { paths, edges, input, outputs, formula: PhantomData::<F> }));
    }

    /// [`Path::backward`] for each path.
    pub fn backward(&self, edges: &mut Edges<T>, (input, outputs): (&[T], &[&[T]]), input_gradient: &mut [T]) {
        assert_eq!(outputs.len(), self.paths.len());
        for (path, output) in self.paths.iter().zip(outputs) {
            path.check_backward(edges, (input, output), input_gradient);
        }
        let (isa, paths) = (edges.isa, &self.paths[..]);
        with_formula!(
            self.form,
            F,
            isa.run(Backward { paths, edges, input, outputs, input_gradient, formula: PhantomData::<F> })
        );
    }
}
