//! What a [`Device`](super::Device) needs of CubeCL, written once for all its runtimes.
#![allow(unsafe_code)]

use std::pin::Pin;

use cubecl::bytes::Bytes;
use cubecl::ir::{ElemType, FloatKind};
use cubecl::prelude::*;
use cubecl::server::{Handle, ServerError};
use cubecl::stream_id::StreamId;
use cubek_matmul::routines::simple::SimpleAlgorithm;
use cubek_matmul::routines::simple_unit::SimpleUnitAlgorithm;

use crate::gpu::matmul::Operands;
use crate::gpu::{Kernel, Operation};

/// The buffers of [`layout`](crate::gpu::layout), in its order, and the batch's size.
pub(super) struct Bindings<'a> {
    pub buffers: [&'a Handle; 5],
    pub atoms: usize,
    pub rows: usize,
}

pub(super) type Reading<'a> = Pin<Box<dyn Future<Output = Result<Vec<Bytes>, ServerError>> + Send + 'a>>;

pub(super) trait Client: Send + Sync {
    fn has_tf32(&self) -> bool;
    fn exclusive(&self, work: Box<dyn FnOnce() + Send + '_>);
    /// The bytes in use, and those together with the ones kept for reuse.
    fn usage(&self) -> Result<[usize; 2], ServerError>;
    fn free_unused(&self);
    fn allocate(&self, bytes: usize) -> Handle;
    fn upload(&self, bytes: &[u8]) -> Handle;
    /// Copies the first `words` of `from` to `start` in `to`.
    fn copy(&self, from: &Handle, to: &Handle, start: usize, words: usize);
    /// # Safety
    /// The buffers must hold all that the kernel reads and writes.
    unsafe fn launch(&self, kernel: &Kernel, bindings: &Bindings, tf32: bool) -> Result<(), String>;
    fn read(&self, handle: Handle) -> Reading<'_>;
    /// Sends off what is queued, and reports the launches that failed.
    fn flush(&self) -> Result<(), ServerError>;
}

/// A client whose commands are all in one stream, whichever thread gives them.
pub(super) fn in_order<R: Runtime>(mut client: ComputeClient<R>) -> Box<dyn Client> {
    // SAFETY: with one stream for every use of the client, no buffer passes between streams.
    unsafe { client.set_stream(StreamId { value: 0 }) };
    Box::new(client)
}

#[cube(launch)]
fn copy(from: &Array<u32>, to: &mut Array<u32>, start: u32, words: u32) {
    if ABSOLUTE_POS < words as usize {
        to[start as usize + ABSOLUTE_POS] = from[ABSOLUTE_POS];
    }
}

/// At least `cubes`, within the 65,535 that every device allows along an axis.
fn grid(cubes: usize) -> CubeCount {
    let lines = cubes.div_ceil(usize::from(u16::MAX)).max(1);
    CubeCount::Static(cubes.div_ceil(lines) as u32, lines as u32, 1)
}

fn words_of<R: Runtime>(handle: &Handle) -> ArrayArg<R> {
    // SAFETY: the length is the buffer's own.
    unsafe { ArrayArg::from_raw_parts(handle.clone(), handle.size() as usize / size_of::<u32>()) }
}

impl<R: Runtime> Client for ComputeClient<R> {
    fn has_tf32(&self) -> bool {
        self.features().matmul.cmma.iter().any(|product| product.a_type == ElemType::Float(FloatKind::TF32).into())
    }

    fn exclusive(&self, work: Box<dyn FnOnce() + Send + '_>) {
        // The caller sees that the work was not done.
        drop(self.exclusive(work));
    }

    fn usage(&self) -> Result<[usize; 2], ServerError> {
        self.memory_usage().map(|usage| [usage.bytes_in_use as usize, usage.bytes_reserved as usize])
    }

    fn free_unused(&self) {
        self.memory_cleanup();
    }

    fn allocate(&self, bytes: usize) -> Handle {
        self.empty(bytes)
    }

    fn upload(&self, bytes: &[u8]) -> Handle {
        self.create_from_slice(bytes)
    }

    fn copy(&self, from: &Handle, to: &Handle, start: usize, words: usize) {
        let [from, to] = [from, to].map(words_of);
        copy::launch(self, grid(words.div_ceil(256)), CubeDim::new_1d(256), from, to, start as u32, words as u32);
    }

    unsafe fn launch(&self, kernel: &Kernel, bindings: &Bindings, tf32: bool) -> Result<(), String> {
        let &Bindings { buffers, atoms, rows } = bindings;
        if let Operation::Product(product) = kernel.operation() {
            let number = ElemType::Float(FloatKind::F32).into();
            let operands = Operands { arena: buffers[0], weights: buffers[1], atoms, rows, number };
            // SAFETY: the caller vouches for the buffers.
            let launched = unsafe {
                match tf32 {
                    true => product.launch::<R, SimpleAlgorithm>(self, &operands),
                    false => product.launch::<R, SimpleUnitAlgorithm>(self, &operands),
                }
            };
            return launched.map_err(|error| format!("{error:?}"));
        }
        // SAFETY: the caller vouches for the buffers, and every loop has a bound.
        unsafe {
            self.launch_unchecked(Box::new(kernel.clone()), grid(kernel.cubes(atoms)), kernel.arguments(buffers))
        };
        Ok(())
    }

    fn read(&self, handle: Handle) -> Reading<'_> {
        Box::pin(self.read_async(vec![handle]))
    }

    fn flush(&self) -> Result<(), ServerError> {
        self.flush()
    }
}
