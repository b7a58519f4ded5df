//! The options of every command that runs a model in this process.

use std::num::{NonZeroU16, NonZeroUsize};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use mlipd_atoms::Precision;
use mlipd_engine::cpu::InstructionSet;
use mlipd_engine::gpu::{Address, Settings, cuda};
use mlipd_proto::v1;
use mlipd_server::{Choice, Devices, Execution, Limits, LoadError, Memory};
use tokio::runtime::Runtime;

/// Threads that compute for each one that handles the network.
const THREADS_A_NETWORK_THREAD: usize = 8;

#[derive(clap::Args)]
pub struct Compute {
    /// What the model computes in: float32 or float64
    #[arg(long, default_value = "float32")]
    pub dtype: Precision,
    /// Where to compute: auto, cpu, cuda[:N] or wgpu[:N]. May be repeated
    #[arg(long, default_value = "auto", value_delimiter = ',')]
    pub device: Vec<Choice>,
    /// Threads that compute [default: the cores that this process may use]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroU16>,
    /// The kernels to use: avx512, avx2, neon or plain [default: the fastest that the processor has]
    #[arg(long, value_name = "NAME")]
    instruction_set: Option<InstructionSet>,
    /// Refuse a structure with more atoms
    #[arg(long, value_name = "N", default_value_t = Limits::new(1).atoms)]
    max_atoms: usize,
    /// Refuse a structure with more ordered pairs of atoms within the cutoff
    #[arg(long, value_name = "N", default_value_t = Limits::new(1).edges)]
    max_edges: usize,
    /// The memory that budgets follow, such as 8GiB [default: the cgroup's limit, or else the machine's]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    memory: Option<usize>,
    /// The most memory to use on each GPU, such as 6GB [default: 80% of what is free with CUDA, 2GiB with wgpu]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    gpu_memory: Option<usize>,
    /// Let CUDA round the factors of float32 matrix products to 10 bits
    #[arg(long)]
    tf32: bool,
    /// Milliseconds that a batch may wait to fill, while its GPU is busy with the one before
    #[arg(long, value_name = "MS", default_value = "2", value_parser = milliseconds)]
    batch_wait: Duration,
    /// Milliseconds that the CPU should take over a batch, and so about how long a request waits in its turn
    #[arg(long, value_name = "MS", default_value = "10", value_parser = milliseconds)]
    batch_time: Duration,
}

pub fn bytes(text: &str) -> Result<usize, &'static str> {
    let size = text.parse::<ByteSize>().ok().filter(|size| size.as_u64() > 0 && text.ends_with(char::is_alphabetic));
    size.map(|size| size.as_u64() as usize).ok_or("give a number with a unit, such as 6GB or 512MiB")
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let count = text.parse::<f64>().ok().filter(|count| (0.0..=1e8).contains(count));
    count.map(|count| Duration::from_secs_f64(count.abs())).ok_or("give a number of seconds")
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value: &f64| value.is_finite() && *value > 0.0).ok_or("give a number above 0")
}

/// The text itself, once it is known to parse.
pub fn term(text: &str) -> Result<String, String> {
    text.parse::<v1::Term>().map(|_| text.to_owned())
}

fn milliseconds(text: &str) -> Result<Duration, &'static str> {
    let count = text.parse::<f64>().ok().filter(|count| (0.0..=1000.0).contains(count));
    count.map(|count| Duration::from_secs_f64(count.abs() / 1e3)).ok_or("give a number from 0 to 1000")
}

pub fn threads(given: Option<NonZeroU16>) -> usize {
    // The standard library takes account of the affinity mask and of cgroup quotas.
    given.map(NonZeroUsize::from).or(std::thread::available_parallelism().ok()).map_or(1, usize::from)
}

/// It must come before anything computes. A second call does nothing.
pub fn start_threads(count: usize) -> anyhow::Result<()> {
    static STARTED: AtomicBool = AtomicBool::new(false);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(count).thread_name(|_| "compute".into());
    if STARTED.swap(true, Relaxed) { Ok(()) } else { pool.build_global().context("cannot start the threads") }
}

/// Whether some devices may come to need NVRTC.
pub fn may_use_cuda(devices: &[Choice]) -> bool {
    devices.iter().any(|choice| matches!(choice, Choice::Auto | Choice::Gpu(Address::Cuda(_))))
        && cuda::driver_version().is_ok()
}

impl Compute {
    /// The options that mean nothing when another process runs the model.
    pub const LOCAL: [&str; 11] = [
        "dtype",
        "device",
        "threads",
        "instruction_set",
        "max_atoms",
        "max_edges",
        "memory",
        "gpu_memory",
        "tf32",
        "batch_wait",
        "batch_time",
    ];

    pub fn threads(&self) -> usize {
        threads(self.threads)
    }

    pub fn instruction_set(&self) -> InstructionSet {
        self.instruction_set.unwrap_or_else(InstructionSet::best)
    }

    pub fn memory(&self) -> Memory {
        self.memory.map_or_else(Memory::detect, Memory)
    }

    pub fn gpu_settings(&self) -> Settings {
        Settings { memory: self.gpu_memory, tf32: self.tf32 }
    }

    pub fn may_use_cuda(&self) -> bool {
        may_use_cuda(&self.device)
    }

    /// Opens the devices.
    pub fn execution(&self) -> Result<Execution, LoadError> {
        Ok(Execution {
            devices: Devices::open(&self.device, self.gpu_settings(), self.threads())?,
            instruction_set: self.instruction_set(),
            limits: Limits { atoms: self.max_atoms, edges: self.max_edges, ..Limits::new(self.threads()) },
            memory: self.memory(),
            batch_wait: self.batch_wait,
            batch_time: self.batch_time,
        })
    }

    /// Starts the threads that compute, and those that handle the network.
    pub fn start(&self) -> anyhow::Result<Runtime> {
        start_threads(self.threads())?;
        let mut runtime = match self.threads().div_ceil(THREADS_A_NETWORK_THREAD) {
            1 => tokio::runtime::Builder::new_current_thread(),
            workers => {
                let mut builder = tokio::runtime::Builder::new_multi_thread();
                builder.worker_threads(workers);
                builder
            }
        };
        runtime.enable_all().build().context("cannot start the threads")
    }
}
