//! A kernel as a runtime takes it: its source, and its arguments.

use cubecl::prelude::*;
use cubecl::server::{Handle, KernelArguments};
use cubecl::{CompilationError, Compiler, CubeTask, InfoBuilder};

use super::{Kernel, Operation, Pass};

impl<C: Compiler> CubeTask<C> for Kernel {
    fn compile(
        &self,
        compiler: &mut C,
        options: &C::CompilationOptions,
        mode: ExecutionMode,
        address: StorageType,
    ) -> Result<CompiledKernel<C>, CompilationError> {
        let mut compiled = KernelTask::new(self.clone()).compile(compiler, options, mode, address)?;
        // CUDA's assembler spills registers of these to fit more cubes on a multiprocessor, unless told that one is
        // enough. CubeCL has no setting for that. Told the same, the polynomials take all 255 registers.
        if matches!(self.operation(), Operation::Convolution(spec) if !matches!(spec.pass, Pass::Forward)) {
            let [plain, told] = ["", ", 1"].map(|cubes| format!("__launch_bounds__({}{cubes})", self.lanes));
            compiled.source = compiled.source.replacen(&plain, &told, 1);
        }
        Ok(compiled)
    }
}

impl Kernel {
    /// For the buffers of [`layout`](super::layout), in its order.
    pub(super) fn arguments(&self, buffers: [&Handle; 5]) -> KernelArguments {
        let mut info = InfoBuilder::default();
        let sizes = [self.precision, self.precision, self.precision, size_of::<u32>(), self.precision];
        for (buffer, size) in buffers.iter().zip(sizes) {
            let length = buffer.size() / size as u64;
            info.metadata.register_array(length, length, AddressType::U32);
        }
        let bindings = buffers.map(|buffer| buffer.clone().binding());
        KernelArguments::new().with_buffers(bindings.into()).with_info(info.finish(AddressType::U32))
    }
}
