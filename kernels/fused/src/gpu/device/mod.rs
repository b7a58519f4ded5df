//! A GPU, whichever of CubeCL's runtimes drives it.

pub mod cuda;
mod runtime;
mod session;
pub mod wgpu;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, Once, OnceLock};

use cubecl::config::memory::PersistentMemory;
use cubecl::config::{CubeClRuntimeConfig, RuntimeConfig};

use self::runtime::Client;
pub use self::session::{Buffer, Launch, Pending, Session};

/// Why a device gave no result.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DeviceFault {
    /// The work does not fit. The device is as good as before.
    OutOfMemory,
    /// Nothing more can be trusted of it.
    Lost(String),
}

/// What has gone wrong, as a driver's callbacks or earlier calls have found.
#[derive(Debug, Default)]
struct Reports {
    /// The first since it was last taken.
    error: Mutex<Option<DeviceFault>>,
    lost: OnceLock<String>,
}

/// A GPU as CubeCL, and so burn, knows it.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub enum Runtime {
    Cuda(cubecl::cuda::CudaDevice),
    Wgpu(cubecl::wgpu::WgpuDevice),
}

/// An open GPU.
pub struct Device {
    /// Which it is.
    pub runtime: Runtime,
    client: Box<dyn Client>,
    reports: Arc<Reports>,
    has_float64: bool,
    /// The most bytes that its driver allows a buffer.
    buffer_limit: usize,
    /// The turns of a unit's loops, all together, after which its driver ends them without a word.
    pub(super) loop_limit: Option<usize>,
    /// The bytes that it may hold.
    pub memory: usize,
    /// Whether float32 matrix products may round their factors to TF32.
    pub tf32: bool,
}

/// Has CubeCL keep buffers of exactly the sizes asked for, where by default it takes gigabytes at a time, and keeps
/// it from reading settings out of the working directory.
fn configure() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let mut settings = CubeClRuntimeConfig::default().override_from_env();
        settings.memory.persistent_memory = PersistentMemory::Enforced;
        CubeClRuntimeConfig::set(settings);
    });
}

/// CubeCL reports many of a driver's errors by panicking.
fn guarded<V>(work: impl FnOnce() -> V) -> Result<V, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        text.unwrap_or("the driver failed").to_owned()
    })
}

impl Device {
    /// Whether it computes in float64.
    pub fn has_float64(&self) -> bool {
        self.has_float64
    }

    /// Whether it has matrix products in TF32.
    pub fn has_tf32(&self) -> bool {
        self.client.has_tf32()
    }

    /// The bytes of the largest buffer. Kernels index with 32 bits.
    pub fn largest_buffer(&self) -> usize {
        self.buffer_limit.min(self.memory).min(u32::MAX as usize * size_of::<f32>())
    }

    /// Runs `work` on the device's own thread, where nothing comes between the commands that it queues.
    pub fn session<'a, V: Send>(
        &'a self,
        work: impl FnOnce(&Session<'a>) -> Result<V, DeviceFault> + Send,
    ) -> Result<V, DeviceFault> {
        self.check()?;
        let mut result = Err(String::from("its thread has ended"));
        self.client.exclusive(Box::new(|| result = guarded(|| work(&Session { device: self }))));
        self.record(result.unwrap_or_else(|reason| Err(DeviceFault::Lost(reason))))
    }

    /// Runs `work` that uses the device through its [`Runtime`], and then frees the buffers that are left over.
    pub fn lend<V>(&self, work: impl FnOnce() -> V) -> Result<V, DeviceFault> {
        let result = guarded(work).map_err(DeviceFault::Lost);
        let value = self.record(self.take_error().and(result))?;
        self.session(Session::free_unused).map(|()| value)
    }

    /// Remembers a loss. Any error but a lack of memory is one, since it leaves unknown which commands have run.
    fn record<V>(&self, result: Result<V, DeviceFault>) -> Result<V, DeviceFault> {
        if let Err(DeviceFault::Lost(reason)) = &result {
            self.reports.lost.get_or_init(|| reason.clone());
        }
        self.check().and(result)
    }

    fn check(&self) -> Result<(), DeviceFault> {
        self.reports.lost.get().map_or(Ok(()), |reason| Err(DeviceFault::Lost(reason.clone())))
    }

    fn take_error(&self) -> Result<(), DeviceFault> {
        self.reports.error.lock().ok().and_then(|mut error| error.take()).map_or(Ok(()), Err)
    }
}
