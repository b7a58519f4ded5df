//! Linear maps that all atoms share, through cubek, which is burn's library of matrix products.
//!
//! burn's own entry point takes TF32 wherever a device has it, and picks a kernel by the number of rows. Here the
//! routine is named, and its tiling is that of one fixed size. So a product is compiled once, and a row's result does
//! not depend on the others.
#![allow(unsafe_code)]

use cubecl::prelude::*;
use cubecl::server::Handle;
use cubek_matmul::definition::{
    AvailableVectorSizes, MatmulGlobalElems, MatmulProblem, MatmulSetupError, TilingBlueprint,
};
use cubek_matmul::launch::{
    ConcreteInputsFactory, ConcreteOutputFactory, InputArg, OutputArg, TensorArgs, launch_kernel,
};
use cubek_matmul::routines::{BlueprintStrategy, Routine};
use cubek_std::InputBinding;
use cubek_std::cube_count::HypercubeBlueprint;

use super::layout::View;

/// The rows that the tiling is chosen for. Being odd, it has the kernel mask the rows beyond the last.
const TYPICAL_ROWS: usize = 511;

/// `output = input W`, in float32, for a row-major matrix. Both views are whole arrays.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Product {
    pub input: View,
    pub output: View,
}

/// The buffers of one launch.
pub(super) struct Operands<'a> {
    pub arena: &'a Handle,
    pub weights: &'a Handle,
    pub atoms: usize,
    pub rows: usize,
    pub number: StorageType,
}

impl Product {
    /// Whether there is one for numbers of type `T`. With CUDA, cubek refuses float64.
    pub fn takes<T>() -> bool {
        size_of::<T>() == size_of::<f32>()
    }

    pub(super) fn fits(&self) -> bool {
        self.input.components == self.output.components
            && [self.input, self.output].iter().all(|view| view.channels == view.stride)
    }

    /// # Safety
    /// The arena must hold both views, and the weights the matrix.
    #[allow(clippy::result_large_err)]
    pub(super) unsafe fn launch<R: Runtime, A: Routine<(), Blueprint = TilingBlueprint>>(
        &self,
        client: &ComputeClient<R>,
        Operands { arena, weights, atoms, rows, number }: &Operands,
    ) -> Result<(), MatmulSetupError> {
        let (m, k, n) = (atoms * self.input.components, self.input.channels, self.output.channels);
        let globals = MatmulGlobalElems { lhs: *number, rhs: *number, out: *number };
        let matrix = |handle: Handle, height: usize, width: usize| {
            // SAFETY: the caller vouches for the buffers.
            unsafe { TensorBinding::from_raw_parts(handle, [width, 1].into(), [height, width].into()) }
        };
        let array = |view: View| {
            let [start, size] = [view.offset, view.width()].map(|width| (width * rows * number.size()) as u64);
            matrix((*arena).clone().offset_start(start).offset_end(arena.size() - start - size), m, view.channels)
        };
        let (lhs, rhs, out) = (array(self.input), matrix((*weights).clone(), k, n), array(self.output));

        let problem = |m: usize| {
            let [lhs_shape, rhs_shape, out_shape] = [[m, k], [k, n], [m, n]].map(Into::into);
            let [lhs, rhs, out] = [&lhs, &rhs, &out].map(|matrix| matrix.strides.clone());
            let (types, address) = (globals.clone(), AddressType::U32);
            MatmulProblem::from_shapes_and_strides(
                lhs_shape, rhs_shape, out_shape, lhs, rhs, out, types, address, None, None,
            )
        };
        let (typical, problem) = (problem(TYPICAL_ROWS)?, problem(m)?);
        let vectors = AvailableVectorSizes::from_type_sizes(client, number.size(), number.size(), number.size())
            .filter_lhs_with_tensor(&typical.lhs_strides, &typical.lhs_shape, typical.lhs_layout)
            .filter_rhs_with_tensor(&typical.rhs_strides, &typical.rhs_shape, typical.rhs_layout)
            .filter_out_with_tensor(&typical.out_strides, &typical.out_shape)
            .pick_max()?;
        let settings = A::device_settings(client, vectors);
        let mut chosen = A::expand_blueprint(&typical, &settings, &BlueprintStrategy::Inferred(Default::default()))?;
        // The other ways to lay out the cubes are compiled for their number.
        chosen.blueprint.hypercube_blueprint = HypercubeBlueprint::builder().build();
        let plan = A::prepare(&problem, &settings, chosen)?;
        let (lhs, rhs) = (InputBinding::new(lhs, *number), InputBinding::new(rhs, *number));
        let (blueprint, types) = (&plan.blueprint, &plan.dtypes);
        let input =
            <InputArg<TensorArgs> as ConcreteInputsFactory<A>>::create(lhs, rhs, blueprint, &problem, &vectors, types);
        let output =
            <OutputArg<TensorArgs> as ConcreteOutputFactory<A>>::create(out, blueprint, &problem, &vectors, types);
        launch_kernel::<TensorArgs, R, A>(client, input, output, (), plan)
    }
}
