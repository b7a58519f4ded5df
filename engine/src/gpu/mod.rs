//! The GPU executor.
//!
//! A program becomes a fixed list of launches, whose arrays share one arena. A batch is two uploads, those launches
//! and one read. Several threads may evaluate at once: each packs its batch while the device works on another's.

mod arena;
mod builder;
mod device;
mod executor;
mod plan;
mod schedule;
mod self_test;
mod splines;
mod weights;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mlipd_atoms::{DeviceError, Potential, Precision};
use mlipd_fused::cpu::Real;
use mlipd_fused::gpu::Operation;
pub use mlipd_fused::gpu::{Runtime, cuda, wgpu};
use mlipd_models::Program;

pub use self::device::{Address, Gpu, OpenError, Settings};
use self::executor::Executor;
use self::plan::Plan;
pub use self::self_test::{Agreement, sample};

/// A model on a GPU, compiled and checked.
pub struct Loaded {
    /// It packs a batch on rayon's current pool.
    pub potential: Box<dyn Potential>,
    /// The most atoms for which a batch is sure to find memory, at the density of a solid.
    pub batch_atoms: usize,
    /// The edges that go with those.
    pub batch_edges: usize,
    /// How far it was from the CPU.
    pub agreement: Agreement,
}

/// Why a GPU does not take a model.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error("it has no float64; use float32, or another device")]
    NoFloat64,
    #[error("it is out of memory, of which it may use {:.1} MB (--gpu-memory)", *.0 as f64 / 1e6)]
    OutOfMemory(usize),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error("it disagrees with the CPU: {0}")]
    Disagrees(Agreement),
}

/// Sends a program's weights to a GPU, compiles every kernel, and holds the results to those of the CPU.
pub fn load(program: &Arc<Program>, precision: Precision, gpu: &Arc<Gpu>) -> Result<Loaded, LoadError> {
    fn load<T: Real>(program: &Arc<Program>, precision: Precision, gpu: &Arc<Gpu>) -> Result<Loaded, LoadError> {
        let executor = Executor::<T>::new(program, gpu)?;
        let agreement = Agreement::check(program, precision, (gpu, &executor), &self_test::assorted(program))?;
        let (batch_atoms, batch_edges) = executor.budget()?;
        gpu.has_models.store(true, Relaxed);
        Ok(Loaded { potential: Box::new(executor), batch_atoms, batch_edges, agreement })
    }
    let loaded = match precision {
        Precision::Float32 => load::<f32>(program, precision, gpu),
        Precision::Float64 if gpu.has(precision) => load::<f64>(program, precision, gpu),
        Precision::Float64 => Err(LoadError::NoFloat64),
    };
    loaded.map_err(|error| match error {
        LoadError::Device(DeviceError::OutOfMemory) => LoadError::OutOfMemory(gpu.device.memory),
        other => other,
    })
}

/// The name and the PTX of each of our kernels that a program takes, for an architecture such as 90.
pub fn ptx(
    program: &Program,
    precision: Precision,
    architecture: u32,
) -> Result<Vec<(&'static str, String)>, cuda::CudaError> {
    let kernels = match precision {
        Precision::Float32 => Plan::<f32>::new(program).kernels(),
        Precision::Float64 => Plan::<f64>::new(program).kernels(),
    };
    let ours = kernels.iter().filter(|kernel| !matches!(kernel.operation(), Operation::Product(_)));
    ours.map(|kernel| Ok((kernel.operation().name(), cuda::ptx(kernel, architecture)?))).collect()
}
