//! The options of every command that runs a model in this process.

use std::num::{NonZeroU16, NonZeroUsize};

use anyhow::Context;
use mlipd_atoms::Precision;
use mlipd_engine::cpu::InstructionSet;
use mlipd_server::{Execution, Limits};
use tokio::runtime::Runtime;

/// Threads that compute for each one that handles the network.
const THREADS_A_NETWORK_THREAD: usize = 8;

#[derive(clap::Args)]
pub struct Compute {
    /// What the model computes in: float32 or float64
    #[arg(long, default_value = "float32")]
    dtype: Precision,
    /// Threads that compute [default: the cores that this process may use]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroU16>,
    /// The kernels to use: avx512, avx2, neon or plain [default: the fastest that the processor has]
    #[arg(long, value_name = "NAME", env = "MLIPD_INSTRUCTION_SET")]
    instruction_set: Option<InstructionSet>,
    /// Refuse a structure with more atoms
    #[arg(long, value_name = "N", default_value_t = Limits::new(1).atoms)]
    max_atoms: usize,
    /// Refuse a structure with more ordered pairs of atoms within the cutoff
    #[arg(long, value_name = "N", default_value_t = Limits::new(1).edges)]
    max_edges: usize,
}

impl Compute {
    /// The options that mean nothing when another process runs the model.
    pub const LOCAL: [&str; 4] = ["dtype", "threads", "max_atoms", "max_edges"];

    pub fn threads(&self) -> usize {
        // The standard library takes account of the affinity mask and of cgroup quotas.
        self.threads.map(NonZeroUsize::from).or(std::thread::available_parallelism().ok()).map_or(1, usize::from)
    }

    /// Starts the threads that compute, and those that handle the network.
    pub fn start(&self) -> anyhow::Result<(Execution, Runtime)> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads()).thread_name(|_| "compute".into());
        pool.build_global().context("cannot start the threads")?;
        let mut runtime = match self.threads().div_ceil(THREADS_A_NETWORK_THREAD) {
            1 => tokio::runtime::Builder::new_current_thread(),
            workers => {
                let mut builder = tokio::runtime::Builder::new_multi_thread();
                builder.worker_threads(workers);
                builder
            }
        };
        let execution = Execution {
            precision: self.dtype,
            instruction_set: self.instruction_set.unwrap_or_else(InstructionSet::best),
            limits: Limits { atoms: self.max_atoms, edges: self.max_edges, ..Limits::new(self.threads()) },
        };
        Ok((execution, runtime.enable_all().build().context("cannot start the threads")?))
    }
}
