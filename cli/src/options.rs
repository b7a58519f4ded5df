//! The options of every command that runs a model in this process.

use std::num::{NonZeroU16, NonZeroUsize};
use std::time::Duration;

use anyhow::Context;
use mlipd_atoms::Precision;
use mlipd_engine::cpu::InstructionSet;
use mlipd_engine::gpu::{Address, Settings, cuda};
use mlipd_server::{Choice, Devices, Execution, Limits, LoadError, Memory};
use tokio::runtime::Runtime;

use crate::values::{bytes, milliseconds};

/// Threads that compute for each one that handles the network.
const THREADS_A_NETWORK_THREAD: usize = 8;

// What computes, in training too. A doc comment would become each command's summary.
#[derive(clap::Args)]
pub struct Hardware {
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
}

impl Hardware {
    pub fn threads(&self) -> usize {
        // The standard library takes account of the affinity mask and of cgroup quotas.
        self.threads.map(NonZeroUsize::from).or(std::thread::available_parallelism().ok()).map_or(1, usize::from)
    }

    pub fn instruction_set(&self) -> InstructionSet {
        self.instruction_set.unwrap_or_else(InstructionSet::best)
    }

    /// Whether its devices may come to need NVRTC.
    pub fn may_use_cuda(&self) -> bool {
        self.device.iter().any(|choice| matches!(choice, Choice::Auto | Choice::Gpu(Address::Cuda(_))))
            && cuda::driver_version().is_ok()
    }

    /// It must come before anything computes.
    pub fn start_threads(&self) -> anyhow::Result<()> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads()).thread_name(|_| "compute".into());
        pool.build_global().context("cannot start the threads")
    }
}

#[derive(clap::Args)]
pub struct Compute {
    #[command(flatten)]
    pub hardware: Hardware,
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

    pub fn memory(&self) -> Memory {
        self.memory.map_or_else(Memory::detect, Memory)
    }

    pub fn gpu_settings(&self) -> Settings {
        Settings { memory: self.gpu_memory, tf32: self.tf32 }
    }

    /// Opens the devices.
    pub fn execution(&self) -> Result<Execution, LoadError> {
        Ok(Execution {
            devices: Devices::open(&self.hardware.device, self.gpu_settings(), self.hardware.threads())?,
            instruction_set: self.hardware.instruction_set(),
            limits: Limits { atoms: self.max_atoms, edges: self.max_edges, ..Limits::new(self.hardware.threads()) },
            memory: self.memory(),
            batch_wait: self.batch_wait,
            batch_time: self.batch_time,
        })
    }

    /// Starts the threads that handle the network.
    pub fn runtime(&self) -> anyhow::Result<Runtime> {
        let mut runtime = match self.hardware.threads().div_ceil(THREADS_A_NETWORK_THREAD) {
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
