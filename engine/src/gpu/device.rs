//! Opening a GPU, and the memory that its models share.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLock};

use mlipd_atoms::{DeviceError, Precision};
use mlipd_fused::gpu::{Buffer, Device, DeviceFault, Runtime, cuda, wgpu};

use super::splines::Resident;
use crate::lock;

/// Which GPU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Address {
    Cuda(usize),
    Wgpu(usize),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cuda(index) => write!(f, "cuda:{index}"),
            Self::Wgpu(index) => write!(f, "wgpu:{index}"),
        }
    }
}

/// What an operator may choose.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settings {
    /// The most bytes to use.
    pub memory: Option<usize>,
    /// Whether float32 matrix products may round their factors to TF32.
    pub tf32: bool,
}

/// Why a GPU cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum OpenError {
    #[error(transparent)]
    Cuda(#[from] cuda::CudaError),
    #[error("there is no Vulkan or Metal device; install the GPU's Vulkan driver")]
    NoAdapter,
    #[error("the last device of that kind is {0}")]
    NoSuchIndex(Address),
    #[error("its driver reports: {0}")]
    Driver(String),
    #[error("it has no TF32, which takes CUDA and sm_80 or later")]
    NoTf32,
}

/// An open GPU.
pub struct Gpu {
    /// Where it is.
    pub address: Address,
    /// Its name and its driver, for people to read.
    pub description: String,
    pub(super) device: Device,
    pub(super) shared: Mutex<Shared>,
    /// Each batch that is under way holds it for reading.
    pub(super) batches: RwLock<()>,
    pub(super) has_models: AtomicBool,
}

/// Batches run one after another, so all of them, of every model, use the same buffers.
#[derive(Default)]
pub(super) struct Shared {
    pub arena: Option<Buffer>,
    pub splines: Resident,
}

impl Gpu {
    /// Opens a GPU.
    pub fn open(address: Address, settings: Settings) -> Result<Arc<Self>, OpenError> {
        let (mut device, description) = match address {
            Address::Cuda(index) => match cuda::count()? {
                count if index >= count => return Err(OpenError::NoSuchIndex(Address::Cuda(count - 1))),
                _ => cuda::open(index)?,
            },
            Address::Wgpu(index) => {
                let adapters = wgpu::adapters();
                let last = Address::Wgpu(adapters.len().checked_sub(1).ok_or(OpenError::NoAdapter)?);
                let adapter = adapters.into_iter().nth(index).ok_or(OpenError::NoSuchIndex(last))?;
                let description = adapter.description();
                (adapter.open().map_err(OpenError::Driver)?, description)
            }
        };
        if settings.tf32 && !device.has_tf32() {
            return Err(OpenError::NoTf32);
        }
        (device.memory, device.tf32) = (settings.memory.unwrap_or(device.memory), settings.tf32);
        let (shared, batches, has_models) = Default::default();
        Ok(Arc::new(Self { address, description, device, shared, batches, has_models }))
    }

    /// Whether it has taken a model.
    pub fn has_models(&self) -> bool {
        self.has_models.load(Relaxed)
    }

    /// What burn takes it by.
    pub fn runtime(&self) -> &Runtime {
        &self.device.runtime
    }

    /// Runs `work` that uses it through its [`Runtime`]. A driver's panic becomes an error.
    pub fn lend<V>(&self, work: impl FnOnce() -> V) -> Result<V, DeviceError> {
        self.device.lend(work).map_err(error)
    }

    /// Drops the buffers that batches share.
    pub(super) fn forget(&self) {
        *lock(&self.shared) = Shared::default();
    }

    /// Whether it computes in a precision.
    pub fn has(&self, precision: Precision) -> bool {
        precision == Precision::Float32 || self.device.has_float64()
    }
}

pub(super) fn error(fault: DeviceFault) -> DeviceError {
    match fault {
        DeviceFault::OutOfMemory => DeviceError::OutOfMemory,
        DeviceFault::Lost(reason) => DeviceError::Lost(reason),
    }
}
