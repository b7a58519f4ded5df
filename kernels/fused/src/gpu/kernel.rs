//! An operation as a kernel that CubeCL can compile.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use cubecl::prelude::*;

use super::batch::{Batch, BatchExpand, Ref};
use super::layout::{Lookup, View};
use super::{
    Action, Convolution, Device, Forces, Pass, Polynomial, Product, Step, atomwise, convolution, forces, polynomial,
};
use crate::cpu::{Real, padded};

/// The most units of a cube. Wider arrays take several turns.
const MAX_LANES: usize = 128;

/// What one launch does.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub enum Operation {
    Atomwise(Vec<Step>),
    Convolution(Convolution),
    Polynomial(Polynomial),
    Product(Product),
    Forces(Forces),
}

/// How an operation uses a view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Access {
    Read,
    Write,
}

impl Operation {
    /// Every view that it has.
    pub fn views(&mut self) -> Vec<(&mut View, Access)> {
        use Access::{Read, Write};
        let mut views = Vec::new();
        match self {
            Self::Atomwise(steps) => {
                for Step { reads, target, .. } in steps {
                    views.extend(reads.iter_mut().map(|view| (view, Read)).chain([(target, Write)]));
                }
            }
            Self::Convolution(Convolution { input, paths, pass, .. }) => {
                let access = if matches!(pass, Pass::Forward) { Write } else { Read };
                views.extend(paths.iter_mut().map(|path| (&mut path.output, access)).chain([(input, Read)]));
                if let Pass::Backward { gradient, .. } = pass {
                    views.push((gradient, Write));
                }
            }
            Self::Polynomial(Polynomial { inputs, output, gradients, .. }) => {
                views.push((output, if gradients.is_empty() { Write } else { Read }));
                views.extend(inputs.iter_mut().map(|view| (view, Read)));
                views.extend(gradients.iter_mut().map(|(view, _)| (view, Write)));
            }
            Self::Product(Product { input, output }) => views.extend([(input, Read), (output, Write)]),
            Self::Forces(Forces { output }) => views.push((output, Write)),
        }
        views
    }

    /// What people call it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Atomwise(_) => "atomwise",
            Self::Convolution(Convolution { pass: Pass::Forward, .. }) => "convolution_forward",
            Self::Convolution(_) => "convolution_backward",
            Self::Polynomial(spec) if spec.gradients.is_empty() => "polynomial_forward",
            Self::Polynomial(_) => "polynomial_backward",
            Self::Product(_) => "product",
            Self::Forces(_) => "forces",
        }
    }

    fn fits<T: Real>(&self) -> bool {
        match self {
            Self::Atomwise(steps) => steps.iter().all(Step::fits),
            Self::Convolution(spec) => spec.fits(padded::<T>(1)),
            Self::Polynomial(spec) => spec.fits(),
            Self::Product(spec) => Product::takes::<T>() && spec.fits(),
            Self::Forces(Forces { output }) => (output.components, output.channels) == (1, Forces::CHANNELS),
        }
    }
}

/// An operation whose shapes agree, in one precision.
#[derive(Debug, Clone)]
pub struct Kernel {
    pub(super) operation: Arc<Operation>,
    /// The bytes of a number.
    pub(super) precision: usize,
    /// The units of a cube.
    pub(super) lanes: usize,
    /// The numbers of a row of the arena that it needs.
    pub(super) width: usize,
    /// Equal operations are compiled once.
    digest: u64,
}

impl Kernel {
    /// Panics if the shapes do not agree.
    pub fn new<T: Real>(mut operation: Operation) -> Self {
        assert!(operation.fits::<T>(), "the shapes of a kernel do not agree");
        let (mut width, mut channels) = (0, 0);
        for (view, _) in operation.views() {
            assert!(view.first + view.channels <= view.stride && view.offset.is_multiple_of(View::ALIGNMENT));
            (width, channels) = (width.max(view.offset + view.width()), channels.max(view.channels));
        }
        let mut hasher = DefaultHasher::new();
        format!("{operation:?}").hash(&mut hasher);
        let lanes = channels.div_ceil(channels.div_ceil(MAX_LANES)).next_multiple_of(32);
        Self { operation: Arc::new(operation), precision: size_of::<T>(), lanes, width, digest: hasher.finish() }
    }

    /// What it does.
    pub fn operation(&self) -> &Operation {
        &self.operation
    }

    /// The most edges of an atom that it takes on a device. The backward convolutions loop the most for an edge.
    pub fn max_neighbours(&self, device: &Device) -> usize {
        match (&*self.operation, device.loop_limit) {
            (Operation::Convolution(spec), Some(turns)) => convolution::backward::edges_within(turns, spec, self.lanes),
            _ => usize::MAX,
        }
    }

    pub(super) fn cubes(&self, atoms: usize) -> usize {
        if let Operation::Forces(_) = *self.operation { atoms.div_ceil(self.lanes) } else { atoms }
    }

    /// How many weights it reads, for some numbers of heads and elements.
    pub(super) fn weights(&self, kinds: [usize; 2]) -> usize {
        let end = |lookup: Lookup, size| lookup.end(kinds, size);
        match &*self.operation {
            Operation::Atomwise(steps) => (steps.iter())
                .filter_map(|step| match step.action {
                    Action::Linear(lookup) => Some(end(lookup, step.reads[0].channels * step.target.channels)),
                    _ => None,
                })
                .fold(0, usize::max),
            Operation::Polynomial(spec) => end(spec.coefficients, spec.nesting.monomials().len() * spec.width),
            Operation::Product(Product { input, output }) => input.channels * output.channels,
            Operation::Convolution(_) | Operation::Forces(_) => 0,
        }
    }
}

#[cube]
fn run<F: Float>(batch: &mut Batch<F>, #[comptime] operation: Ref<Operation>, #[comptime] lanes: usize) {
    let atom = if comptime![matches!(*operation, Operation::Forces(_))] {
        CUBE_POS * lanes + UNIT_POS_X as usize
    } else {
        CUBE_POS
    };
    if atom < batch.atoms() {
        match comptime![operation.0] {
            Operation::Atomwise(steps) => atomwise::run::<F>(batch, atom, comptime![Ref(steps)], lanes),
            Operation::Convolution(spec) => {
                if comptime![matches!(spec.pass, Pass::Forward)] {
                    convolution::forward::run::<F>(batch, atom, comptime![Ref(spec)], lanes);
                } else {
                    convolution::backward::run::<F>(batch, atom, comptime![Ref(spec)], lanes);
                }
            }
            Operation::Polynomial(spec) => polynomial::run::<F>(batch, atom, comptime![Ref(spec)], lanes),
            Operation::Forces(spec) => forces::run::<F>(batch, atom, spec.output),
            Operation::Product(_) => {}
        }
    }
}

impl Kernel {
    fn define_in<F: Float>(&self) -> KernelDefinition {
        let mut builder = KernelBuilder::default();
        AddressType::U32.register(&mut builder.scope);
        let (float, index) = (F::as_type(&builder.scope), u32::as_type(&builder.scope));
        let batch = BatchExpand::<F> {
            arena: builder.output_array(float).into(),
            weights: builder.input_array(float).into(),
            table: builder.input_array(float).into(),
            indices: builder.input_array(index).into(),
            geometry: builder.output_array(float).into(),
        };
        run::expand::<F>(&mut builder.scope, batch, Ref(&self.operation), self.lanes);
        let cube = CubeDim::new_1d(self.lanes as u32);
        builder.build(KernelSettings::default().cube_dim(cube).kernel_name(self.operation.name()))
    }
}

impl KernelMetadata for Kernel {
    fn id(&self) -> KernelId {
        KernelId::new::<Self>().cube_dim(CubeDim::new_1d(self.lanes as u32)).info((self.digest, self.precision))
    }

    fn address_type(&self) -> StorageType {
        AddressType::U32.unsigned_type()
    }
}

impl CubeKernel for Kernel {
    fn define(&self) -> KernelDefinition {
        if self.precision == size_of::<f32>() { self.define_in::<f32>() } else { self.define_in::<f64>() }
    }
}
