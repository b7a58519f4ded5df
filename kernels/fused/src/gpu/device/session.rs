//! Giving a device its buffers and its work. Launches are unchecked on the device, so their sizes are checked here.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use bytemuck::Pod;
use cubecl::server::{Handle, ServerError};

use super::runtime::{Bindings, Reading};
use super::{Device, DeviceFault, guarded};
use crate::cpu::Real;
use crate::gpu::batch::NARROW;
use crate::gpu::{Input, Kernel, Operation, View, bucket};

/// Device memory. Once dropped it serves the next buffer of its size.
#[derive(Debug)]
pub struct Buffer(Handle);

impl Buffer {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.0.size() as usize
    }
}

/// A kernel with its weights.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Launch {
    pub kernel: Kernel,
    pub weights: Buffer,
}

/// Results that are on their way.
pub struct Pending<'a> {
    pub(super) device: &'a Device,
    pub(super) reading: Reading<'a>,
}

/// How often a wait looks whether the device is still there. wgpu never answers a read of one that is lost.
const WATCH: Duration = Duration::from_millis(100);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Pending<'_> {
    /// Waits for the device, or for its loss.
    pub fn wait<T: Pod>(self) -> Result<Vec<T>, DeviceFault> {
        let (Self { device, mut reading }, waker) = (self, Waker::from(Arc::new(Unpark(thread::current()))));
        let read = guarded(|| {
            loop {
                if let Poll::Ready(parts) = reading.as_mut().poll(&mut Context::from_waker(&waker)) {
                    return Ok(bytemuck::pod_collect_to_vec(&parts.map_err(lost)?[0]));
                }
                device.check()?;
                thread::park_timeout(WATCH);
            }
        });
        device.record(read.unwrap_or_else(|reason| Err(DeviceFault::Lost(reason))))
    }
}

fn lost(error: ServerError) -> DeviceFault {
    DeviceFault::Lost(error.to_string())
}

/// The sole use of a device.
pub struct Session<'a> {
    pub(super) device: &'a Device,
}

impl<'a> Session<'a> {
    /// The memory that is taken from the driver, with that of dropped buffers.
    pub fn bytes_held(&self) -> Result<usize, DeviceFault> {
        Ok(self.device.client.usage().map_err(lost)?[1])
    }

    /// Returns the memory of dropped buffers to the driver.
    pub fn free_unused(&self) -> Result<(), DeviceFault> {
        self.device.client.free_unused();
        self.device.client.flush().map_err(lost)
    }

    /// A buffer that holds anything.
    pub fn allocate(&self, bytes: usize) -> Result<Buffer, DeviceFault> {
        self.reserve(bytes, || self.device.client.allocate(bytes))
    }

    /// A buffer that holds `numbers`, or one zero if there are none.
    pub fn upload<T: Pod>(&self, numbers: &[T]) -> Result<Buffer, DeviceFault> {
        let bytes = if numbers.is_empty() { &[0; 8] } else { bytemuck::cast_slice(numbers) };
        self.reserve(bytes.len(), || self.device.client.upload(bytes))
    }

    fn reserve(&self, bytes: usize, create: impl FnOnce() -> Handle) -> Result<Buffer, DeviceFault> {
        let [used, held] = self.device.client.usage().map_err(lost)?;
        if bytes > self.device.largest_buffer() || used + bytes > self.device.memory {
            return Err(DeviceFault::OutOfMemory);
        }
        if held + bytes > self.device.memory {
            self.free_unused()?;
        }
        // Other processes may have taken the memory that was free at the start.
        match (guarded(create), self.device.take_error()) {
            (Ok(handle), Ok(())) => return Ok(Buffer(handle)),
            (_, Err(loss @ DeviceFault::Lost(_))) => return Err(loss),
            (Err(reason), _) if !reason.contains("CallError") => return Err(DeviceFault::Lost(reason)),
            (failed, _) => drop(failed),
        }
        // Filling the buffer that is not there is a second error.
        drop((self.device.client.flush(), self.device.take_error()));
        self.free_unused().and(Err(DeviceFault::OutOfMemory))
    }

    /// Overwrites a part of a buffer, from a byte that is a multiple of four.
    pub fn write<T: Real>(&self, target: &Buffer, start: usize, mut numbers: Vec<T>) -> Result<(), DeviceFault> {
        let bytes = size_of_val(&numbers[..]);
        assert!(start.is_multiple_of(4) && start + bytes <= target.bytes());
        numbers.resize(bucket(numbers.len()), T::zero());
        self.device.client.copy(&self.upload(&numbers)?.0, &target.0, start / 4, bytes / 4);
        Ok(())
    }

    /// Queues the launches for a batch, and then the reading of every row of the array `results`.
    pub fn run<T: Real>(
        &self,
        launches: &[Launch],
        [arena, table]: [&Buffer; 2],
        input: &Input<T>,
        results: View,
    ) -> Result<Pending<'a>, DeviceFault> {
        let (client, atoms, rows) = (&self.device.client, input.atoms(), input.rows());
        let holds = |buffer: &Buffer, numbers: usize| numbers * size_of::<T>() <= buffer.bytes();
        assert!(holds(table, input.table) && holds(arena, rows * (results.offset + results.width())));
        if input.table > NARROW {
            return Err(DeviceFault::OutOfMemory);
        }
        let (indices, geometry) = (self.upload(&input.indices)?, self.upload(&input.geometry)?);
        for Launch { kernel, weights } in launches {
            assert!(kernel.precision == size_of::<T>() && holds(arena, rows * kernel.width));
            assert!(holds(weights, kernel.weights(input.kinds)) && kernel.weights(input.kinds) <= NARROW);
            if let Operation::Convolution(spec) = kernel.operation() {
                assert!(spec.layers == input.layers.len() && spec.interval() <= input.layers[spec.layer]);
            }
            let buffers = [arena, weights, table, &indices, &geometry].map(|buffer| &buffer.0);
            // SAFETY: the kernel's views, weights and splines fit their buffers, and `Input` has checked its indices.
            let launched = unsafe { client.launch(kernel, &Bindings { buffers, atoms, rows }, self.device.tf32) };
            launched.map_err(DeviceFault::Lost)?;
        }
        let [start, size] = [results.offset, results.width()].map(|width| (rows * width * size_of::<T>()) as u64);
        let reading = client.read(arena.0.clone().offset_start(start).offset_end(arena.0.size() - start - size));
        // Through wgpu, a read succeeds even after a launch that failed.
        client.flush().map_err(lost)?;
        self.device.take_error().map(|()| Pending { device: self.device, reading })
    }
}
