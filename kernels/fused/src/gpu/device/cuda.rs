//! NVIDIA's GPUs. CubeCL panics if the driver, NVRTC or its headers are missing, so each is looked for first.
#![allow(unsafe_code)]

use std::fmt;

use cubecl::cuda::{CudaCompiler, CudaDevice, CudaRuntime, install};
use cubecl::{Compiler, CubeTask, ExecutionMode, Runtime};
use cudarc::driver::{CudaContext, DriverError};
use cudarc::{driver, nvrtc};

use super::{Device, configure, guarded, runtime};

/// The share of a GPU's free memory that is used. The rest is for compiled kernels, and for other processes.
const SHARE: f64 = 0.8;

/// A release of CUDA, as (major, minor).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub i32, pub i32);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// What keeps CUDA from being used, with the remedy.
#[derive(Debug, Clone, thiserror::Error)]
#[allow(missing_docs)]
pub enum CudaError {
    #[error("there is no NVIDIA driver (libcuda.so.1); install one, or start the container with access to the GPU")]
    NoDriver,
    #[error("the NVIDIA driver sees no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES")]
    NoDevice,
    #[error("the NVIDIA driver reports {0}")]
    Driver(String),
    #[error("there is no NVRTC, which compiles the kernels; {}", remedy())]
    NoCompiler,
    #[error("NVRTC has no CUDA headers; {}", remedy())]
    NoHeaders,
    #[error(
        "NVRTC {compiler} is newer than the driver, which runs CUDA {driver}; update the driver, or set CUDA_PATH to a toolkit no newer than {driver}"
    )]
    OldDriver { driver: Version, compiler: Version },
    #[error("NVRTC {compiler} does not compile for sm_{architecture}; set CUDA_PATH to a toolkit that does")]
    Architecture { compiler: Version, architecture: i32 },
    #[error("NVRTC cannot compile a kernel: {0}")]
    Compilation(String),
}

fn remedy() -> String {
    match std::env::var_os("CUDA_PATH") {
        Some(path) => {
            format!("CUDA_PATH is {path:?}, so set it to a CUDA toolkit, or unset it and install mlipd[cuda]")
        }
        None => "install mlipd[cuda], or set CUDA_PATH to a CUDA toolkit".into(),
    }
}

impl From<DriverError> for CudaError {
    fn from(DriverError(code): DriverError) -> Self {
        match code {
            driver::sys::CUresult::CUDA_ERROR_NO_DEVICE => Self::NoDevice,
            driver::sys::CUresult::CUDA_ERROR_STUB_LIBRARY => Self::NoDriver,
            other => Self::Driver(format!("{other:?}")),
        }
    }
}

/// The newest CUDA that the driver runs.
pub fn driver_version() -> Result<Version, CudaError> {
    let mut version = 0;
    // SAFETY: NVIDIA's library is fit to be loaded at any time, and the call writes one integer.
    unsafe {
        if !driver::sys::is_culib_present() {
            return Err(CudaError::NoDriver);
        }
        driver::sys::cuDriverGetVersion(&mut version).result()?;
    }
    Ok(Version(version / 1000, version % 1000 / 10))
}

/// That of NVRTC, if it has its headers.
pub fn compiler_version() -> Result<Version, CudaError> {
    let mut version = Version(0, 0);
    // SAFETY: NVIDIA's library is fit to be loaded at any time, and the call writes two integers.
    unsafe {
        if !nvrtc::sys::is_culib_present() {
            return Err(CudaError::NoCompiler);
        }
        nvrtc::sys::nvrtcVersion(&mut version.0, &mut version.1).result().map_err(|_| CudaError::NoCompiler)?;
    }
    let headers = install::cuda_path().is_some_and(|root| root.join("include/cuda_runtime.h").exists());
    if headers { Ok(version) } else { Err(CudaError::NoHeaders) }
}

/// How many GPUs the driver shows: at least one.
pub fn count() -> Result<usize, CudaError> {
    driver_version()?;
    Some(CudaContext::device_count()? as usize).filter(|&count| count > 0).ok_or(CudaError::NoDevice)
}

/// Opens a GPU, and describes it.
pub fn open(index: usize) -> Result<(Device, String), CudaError> {
    let (driver, compiler) = (driver_version()?, compiler_version()?);
    // The driver is given PTX, which it must be new enough to read.
    if compiler > driver {
        return Err(CudaError::OldDriver { driver, compiler });
    }
    let context = CudaContext::new(index)?;
    let ((major, minor), (free, total)) = (context.compute_capability()?, context.mem_get_info()?);
    let architecture = 10 * major + minor;
    if !architectures()?.contains(&architecture) {
        return Err(CudaError::Architecture { compiler, architecture });
    }
    let [free_gb, total_gb] = [free, total].map(|bytes| bytes as f64 / 1e9);
    let description = format!("{}; sm_{architecture}, {free_gb:.1} of {total_gb:.1} GB free", context.name()?);
    configure();
    let client =
        guarded(|| runtime::in_order(CudaRuntime::client(&CudaDevice::new(index)))).map_err(CudaError::Driver)?;
    // CubeCL denies float64 here for the sake of its matrix products, which we take in float32 alone. Its limit on a
    // buffer, a quarter of the memory, is for pools that we do not use.
    let (reports, buffer_limit, memory) = (Default::default(), usize::MAX, (SHARE * free as f64) as usize);
    let runtime = super::Runtime::Cuda(CudaDevice::new(index));
    Ok((
        Device { runtime, client, reports, has_float64: true, buffer_limit, loop_limit: None, memory, tf32: false },
        description,
    ))
}

/// Those that NVRTC compiles for, such as 90. It must be there.
fn architectures() -> Result<Vec<i32>, CudaError> {
    let mut count = 0;
    // SAFETY: the first call writes one integer, and the second as many as that says.
    let found = unsafe {
        nvrtc::sys::nvrtcGetNumSupportedArchs(&mut count).result().and_then(|()| {
            let mut all = vec![0; count as usize];
            nvrtc::sys::nvrtcGetSupportedArchs(all.as_mut_ptr()).result().map(|()| all)
        })
    };
    found.map_err(|_| CudaError::NoCompiler)
}

/// Emits a kernel as CUDA, and has NVRTC compile it for an architecture such as 90. It needs no driver.
pub fn ptx(kernel: &impl CubeTask<CudaCompiler>, architecture: u32) -> Result<String, CudaError> {
    compiler_version()?;
    configure();
    let mut options = <CudaCompiler as Compiler>::CompilationOptions::default();
    options.supports_features.grid_constants = true;
    let compiled = kernel
        .compile(&mut CudaCompiler::default(), &options, ExecutionMode::Unchecked, kernel.address_type())
        .map_err(|error| CudaError::Compilation(error.to_string()))?;
    let settings = nvrtc::CompileOptions {
        include_paths: [install::include_path(), install::cccl_include_path()]
            .map(|path| path.display().to_string())
            .into(),
        options: vec![format!("--gpu-architecture=sm_{architecture}")],
        ..Default::default()
    };
    match nvrtc::compile_ptx_with_opts(compiled.source, settings) {
        Ok(ptx) => Ok(ptx.to_src()),
        Err(nvrtc::CompileError::CompileError { log, .. }) => Err(CudaError::Compilation(log.to_string_lossy().into())),
        Err(other) => Err(CudaError::Compilation(other.to_string())),
    }
}
