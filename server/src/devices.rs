//! Choosing the devices that run the models, and making a worker of each.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use mlipd_atoms::{DeviceError, Potential, Precision};
use mlipd_engine::cpu::{Footprint, Goal, InstructionSet};
use mlipd_engine::gpu::{self, Address, Gpu, OpenError, Settings, wgpu};

use crate::batcher::{Lane, Pace, Room, Size, UNDER_WAY, Worker};
use crate::models::Native;
use crate::{Limits, LoadError, Memory};

/// A generous bound on this process's part of a GPU's or a Python model's work: the neighbour list as it is built, the packed batch, the result.
const HANDED_OVER: Footprint = Footprint { atom: 512, edge: 96 };

/// What `--device` takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Choice {
    Auto,
    Cpu,
    Gpu(Address),
}

impl FromStr for Choice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, index) = text.split_once(':').unwrap_or((text, "0"));
        match (kind, index.parse()) {
            _ if text == "auto" => Ok(Self::Auto),
            _ if text == "cpu" => Ok(Self::Cpu),
            ("cuda", Ok(index)) => Ok(Self::Gpu(Address::Cuda(index))),
            ("wgpu", Ok(index)) => Ok(Self::Gpu(Address::Wgpu(index))),
            _ => Err("use auto, cpu, cuda, cuda:N, wgpu or wgpu:N"),
        }
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Cpu => f.write_str("cpu"),
            Self::Gpu(address) => address.fmt(f),
        }
    }
}

/// Some open devices.
#[derive(Clone)]
pub struct Devices {
    cpu: bool,
    gpus: Vec<Arc<Gpu>>,
    /// Whether the CPU takes a model that the GPU refuses.
    automatic: bool,
    /// The CPU's, for medium and for large structures.
    pub(crate) lanes: [Arc<Lane>; 2],
}

impl Devices {
    /// Opens them, and logs which they are.
    pub fn open(choices: &[Choice], settings: Settings, threads: usize) -> Result<Self, LoadError> {
        let lane = || Lane::new(threads).map_err(|error| LoadError::Thread(std::io::Error::other(error)));
        let mut devices = Self { cpu: false, gpus: Vec::new(), automatic: false, lanes: [lane()?, lane()?] };
        for (index, &choice) in choices.iter().enumerate() {
            match choice {
                _ if choices[..index].contains(&choice) => return Err(LoadError::SameDevice(choice)),
                Choice::Auto if choices.len() > 1 => return Err(LoadError::AutoAmongOthers),
                Choice::Auto => {
                    devices.gpus.extend(best_gpu(settings));
                    (devices.cpu, devices.automatic) = (devices.gpus.is_empty(), true);
                }
                Choice::Cpu => devices.cpu = true,
                Choice::Gpu(address) => {
                    devices
                        .gpus
                        .push(Gpu::open(address, settings).map_err(|error| LoadError::Open { address, error })?);
                }
            }
        }
        devices.gpus.iter().for_each(|gpu| tracing::info!("device {}: {}", gpu.address, gpu.description));
        Ok(devices)
    }

    /// Whether the CPU is among them, and the GPUs.
    pub fn into_parts(self) -> (bool, Vec<Arc<Gpu>>) {
        (self.cpu, self.gpus)
    }
}

/// CUDA's first, or else wgpu's first that is no software.
fn best_gpu(settings: Settings) -> Option<Arc<Gpu>> {
    let cuda = match Gpu::open(Address::Cuda(0), settings) {
        Ok(gpu) => {
            tracing::info!("device auto takes CUDA, which is the first choice");
            return Some(gpu);
        }
        Err(OpenError::Cuda(gpu::cuda::CudaError::NoDriver)) => "there is no NVIDIA driver".to_owned(),
        Err(error) => error.to_string(),
    };
    let real = wgpu::may_have_hardware() && wgpu::adapters().first().is_some_and(|first| !first.is_software());
    match real.then(|| Gpu::open(Address::Wgpu(0), settings)) {
        Some(Ok(gpu)) => {
            tracing::info!("device auto takes wgpu. CUDA: {cuda}");
            return Some(gpu);
        }
        Some(Err(error)) => tracing::warn!("device auto takes the CPU. CUDA: {cuda}. wgpu: {error}"),
        None => tracing::info!("device auto takes the CPU. CUDA: {cuda}. wgpu: there is no GPU"),
    }
    None
}

/// How a model is run.
#[derive(Clone)]
pub struct Execution {
    /// Where.
    pub devices: Devices,
    /// Which kernels the CPU uses.
    pub instruction_set: InstructionSet,
    /// The bounds on its work. A GPU sets the size of its own batches.
    pub limits: Limits,
    /// What the process has in all.
    pub memory: Memory,
    /// How long a batch may take to fill while its GPU is busy.
    pub batch_wait: Duration,
    /// How long the CPU should take over a batch.
    pub batch_time: Duration,
}

impl Execution {
    /// One for each GPU, and one for each size on the CPU.
    pub(crate) fn workers(&self, native: &Native) -> Result<Vec<Worker>, LoadError> {
        let (mut workers, limits, model) = (Vec::new(), self.limits, &native.card.name);
        for gpu in &self.devices.gpus {
            match native.on_gpu(gpu) {
                Ok(None) => {}
                Ok(Some(gpu::Loaded { potential, batch_atoms, batch_edges, agreement })) => {
                    let device = gpu.address.to_string();
                    tracing::info!("model {model:?} on {device}: batches of {batch_atoms} atoms; {agreement}");
                    let limits = Limits { batch_atoms, batch_edges, ..limits };
                    let pace = Pace::Pipelined { wait: self.batch_wait };
                    let bytes = self.memory.lanes()[Size::Large as usize] / (UNDER_WAY * self.devices.gpus.len());
                    let room = Room { footprint: HANDED_OVER, bytes };
                    workers.push(Worker { device, potential, limits, room, sizes: Size::ANY, pace });
                }
                Err(error) => {
                    let strands_others =
                        gpu.has_models() && matches!(error, gpu::LoadError::Device(DeviceError::Lost(_)));
                    let error = LoadError::Refused { model: model.to_owned(), address: gpu.address, error };
                    if !self.devices.automatic || strands_others {
                        return Err(error);
                    }
                    tracing::warn!("{error}. The CPU takes it");
                }
            }
        }
        if self.devices.cpu || workers.is_empty() {
            tracing::info!("model {model:?} on cpu: {}, threads: {}", self.instruction_set, limits.threads);
            workers.extend(self.cpu_workers(native, native.card.precision, Goal::Forces));
        }
        Ok(workers)
    }

    /// It chooses its device itself, and its batches are bounded by their atoms alone.
    pub(crate) fn python_worker(&self, potential: Box<dyn Potential>, batch_atoms: usize) -> Worker {
        let limits = Limits { batch_atoms, batch_edges: self.limits.edges, ..self.limits };
        let room = Room { footprint: HANDED_OVER, bytes: self.memory.lanes()[Size::Medium as usize] };
        Worker { device: "python".to_owned(), potential, limits, room, sizes: Size::ANY, pace: Pace::InTurn }
    }

    /// One for each size.
    pub(crate) fn cpu_workers(&self, native: &Native, precision: Precision, goal: Goal) -> Vec<Worker> {
        let (potentials, footprint) = native.on_cpu(precision, self.instruction_set, goal);
        self.in_lanes(potentials, footprint)
    }

    /// A worker of the CPU for each size.
    pub(crate) fn in_lanes(&self, potentials: [Box<dyn Potential>; 3], footprint: Footprint) -> Vec<Worker> {
        let [medium, large] = self.devices.lanes.clone().map(Pace::Alone);
        let paces = [Pace::Threads { longest: self.batch_time }, medium, large];
        let worker = |((potential, pace), size): (_, Size)| {
            let room = Room { footprint, bytes: self.memory.lanes()[size as usize] };
            Worker { device: Choice::Cpu.to_string(), potential, limits: self.limits, room, sizes: size..=size, pace }
        };
        potentials.into_iter().zip(paces).zip(Size::ALL).map(worker).collect()
    }
}
