//! Each kernel compiles for CUDA, which needs NVRTC and no GPU.

use cubecl::prelude::*;
use mlipd_fused::gpu::cuda;

use super::{UNITS, gate, terms};

/// A kernel's name, and what declares its arguments and expands it.
struct Defined<E>(&'static str, E);

trait Expand: Fn(&mut KernelBuilder) + Send + Sync + 'static {}

impl<E: Fn(&mut KernelBuilder) + Send + Sync + 'static> Expand for E {}

impl<E: Expand> KernelMetadata for Defined<E> {
    fn id(&self) -> KernelId {
        KernelId::new::<Self>()
    }

    fn address_type(&self) -> StorageType {
        AddressType::U32.unsigned_type()
    }
}

impl<E: Expand> CubeKernel for Defined<E> {
    fn define(&self) -> KernelDefinition {
        let mut builder = KernelBuilder::default();
        AddressType::U32.register(&mut builder.scope);
        self.1(&mut builder);
        builder.build(KernelSettings::default().cube_dim(CubeDim::new_1d(UNITS)).kernel_name(self.0))
    }
}

fn arrays<F: Float>(
    builder: &mut KernelBuilder,
    count: usize,
    written: bool,
) -> <Sequence<Array<F>> as CubeType>::ExpandType {
    let mut sequence = Sequence::__expand_new(&mut builder.scope);
    for _ in 0..count {
        let array = array::<F>(builder, written);
        sequence.__expand_push_method(&mut builder.scope, array);
    }
    sequence
}

fn array<T: CubePrimitive>(builder: &mut KernelBuilder, written: bool) -> NativeExpand<Array<T>> {
    let number = T::as_type(&builder.scope);
    if written { builder.output_array(number) } else { builder.input_array(number) }.into()
}

fn check<F: Float>(name: &'static str, expand: impl Fn(&mut KernelBuilder) + Send + Sync + 'static) {
    let ptx = cuda::ptx(&KernelTask::new(Defined(name, expand)), 90).unwrap();
    assert!(ptx.contains(&format!(".entry {name}")) && ptx.contains(&format!(".f{}", 8 * size_of::<F>())), "{name}");
    assert!(!ptx.contains(".local"), "{name} keeps an array in memory");
}

fn compiles<F: Float>() {
    let dtype = F::as_type_native_unchecked().storage_type();
    for (count, modes) in [(1, 1), (4, 1), (5, 6)] {
        check::<F>("sum_terms", move |builder| {
            let read = arrays::<F>(builder, count, false);
            let [table, indices, given] = [(); 3].map(|()| array::<u32>(builder, false));
            let output = array(builder, true);
            terms::sum_terms::expand::<F>(&mut builder.scope, read, table, indices, given, output, modes, dtype);
        });
    }
    check::<F>("normalise", move |builder| {
        let [source, epsilon, normalised, inverse] = [false, false, true, true].map(|written| array(builder, written));
        gate::normalise::expand::<F>(&mut builder.scope, source, epsilon, normalised, inverse, 200, dtype);
    });
    check::<F>("denormalise", move |builder| {
        let [gradient, normalised, inverse, output] =
            [false, false, false, true].map(|written| array(builder, written));
        gate::denormalise::expand::<F>(&mut builder.scope, gradient, normalised, inverse, output, 200, dtype);
    });
    for (masked, results) in [(false, 1), (true, 1), (false, 2), (true, 2)] {
        check::<F>("gated", move |builder| {
            let [sides, biases, factors] =
                [2, 2, usize::from(masked) + results - 1].map(|count| arrays(builder, count, false));
            let results = arrays(builder, results, true);
            gate::gated::expand::<F>(&mut builder.scope, sides, biases, factors, results, masked, dtype);
        });
    }
}

#[test]
fn every_kernel_compiles_in_both_precisions() {
    if let Err(error) = cuda::compiler_version() {
        assert!(std::env::var_os("CI").is_none(), "{error}");
        return eprintln!("skipped: {error}");
    }
    compiles::<f32>();
    compiles::<f64>();
}
