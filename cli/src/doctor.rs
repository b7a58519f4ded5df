//! `mlipd doctor`

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mlipd_atoms::{Potential, Precision, System};
use mlipd_engine::cpu;
use mlipd_engine::gpu::{self, Address, Agreement, Gpu, cuda, wgpu};
use mlipd_models::Program;
use mlipd_models::source::{DEFAULT, Source};
use mlipd_server::Choice;

use crate::options::Compute;

/// Each device is timed for at least this long.
const TIMING: Duration = Duration::from_secs(1);

/// Sample crystals grow until one takes this long, or has [`MAX_CELLS`] along a side.
const CALL: Duration = Duration::from_millis(50);
const MAX_CELLS: usize = 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The model to test with: a name from `mlipd models`, a path or a URL
    #[arg(long, value_name = "SOURCE", default_value = DEFAULT)]
    model: String,
    #[command(flatten)]
    pub compute: Compute,
    /// Only have NVRTC compile the model's kernels for an architecture such as 90, into files of PTX
    #[arg(long, num_args = 2, value_names = ["ARCHITECTURE", "FOLDER"])]
    ptx: Vec<String>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (compute, source) = (&arguments.compute, Source::new(&arguments.model));
    let load = || {
        let model = source.load().with_context(|| format!("cannot load the model {source}"))?;
        model
            .definition
            .program()
            .cloned()
            .with_context(|| format!("{source} runs on the CPU alone; test with a MACE or SevenNet model"))
    };
    if let [architecture, folder] = &arguments.ptx[..] {
        let number = architecture.trim_start_matches("sm_").parse().ok();
        let number = number.with_context(|| format!("{architecture:?} is no architecture; give one such as 90"))?;
        return write_ptx(&*load()?, compute.hardware.dtype, number, Path::new(folder));
    }

    let mut out = io::stdout();
    let found = survey(&mut out, compute)?;
    let program = load()?;
    writeln!(out, "\nSelf-test with {source} in {}", compute.hardware.dtype)?;
    let mut failed = Vec::new();
    for choice in if compute.hardware.device.contains(&Choice::Auto) { found } else { compute.hardware.device.clone() }
    {
        match test(choice, &program, compute) {
            Ok(lines) => lines.iter().try_for_each(|line| writeln!(out, "{:<8}{line}", choice.to_string()))?,
            Err(error) => {
                writeln!(out, "{:<8}FAILED: {error:#}", choice.to_string())?;
                failed.push(choice.to_string());
            }
        }
    }
    ensure!(failed.is_empty(), "the self-test failed on {}", failed.join(", "));
    Ok(())
}

fn write_ptx(program: &Program, precision: Precision, architecture: u32, folder: &Path) -> anyhow::Result<()> {
    let failure = || format!("cannot write to {}", folder.display());
    std::fs::create_dir_all(folder).with_context(failure)?;
    for (index, (name, ptx)) in gpu::ptx(program, precision, architecture)?.into_iter().enumerate() {
        std::fs::write(folder.join(format!("{index:03}-{name}.ptx")), ptx).with_context(failure)?;
    }
    Ok(())
}

/// Prints what the machine has and lacks, and returns its devices.
fn survey(out: &mut impl Write, compute: &Compute) -> io::Result<Vec<Choice>> {
    let mut found = vec![Choice::Cpu];
    writeln!(out, "mlipd   {}", env!("CARGO_PKG_VERSION"))?;
    writeln!(out, "CPU     {}, {} threads", compute.hardware.instruction_set(), compute.hardware.threads())?;
    match cuda::driver_version().and_then(|version| Ok((version, cuda::count()?))) {
        Ok((version, count)) => {
            writeln!(out, "CUDA    a driver for CUDA {version}; GPUs: {count}")?;
            found.extend((0..count).map(|index| Choice::Gpu(Address::Cuda(index))));
        }
        Err(error) => writeln!(out, "CUDA    {error}")?,
    }
    writeln!(
        out,
        "NVRTC   {}",
        cuda::compiler_version().map_or_else(|error| error.to_string(), |version| version.to_string())
    )?;
    let adapters = wgpu::adapters();
    if adapters.is_empty() {
        writeln!(out, "wgpu    {}", gpu::OpenError::NoAdapter)?;
    }
    for (address, adapter) in (0..).map(Address::Wgpu).zip(adapters) {
        let remark = if adapter.is_software() { "; software, which auto never takes" } else { "" };
        writeln!(out, "{:<8}{}{remark}", address.to_string(), adapter.description())?;
        found.push(Choice::Gpu(address));
    }
    Ok(found)
}

/// What there is to say of a device that passes.
fn test(choice: Choice, program: &Arc<Program>, compute: &Compute) -> anyhow::Result<Vec<String>> {
    let Choice::Gpu(address) = choice else {
        let potential = cpu::potential(program.clone(), compute.hardware.dtype, compute.hardware.instruction_set());
        return Ok(vec![speed(&*potential, program, usize::MAX, compute)?.0]);
    };
    let gpu = Gpu::open(address, compute.gpu_settings())?;
    let loaded = gpu::load(program, compute.hardware.dtype, &gpu)?;
    let (timing, crystal) = speed(&*loaded.potential, program, loaded.batch_atoms, compute)?;
    // Some faults show only when the device is full.
    let agreement = Agreement::check(program, compute.hardware.dtype, (&gpu, &*loaded.potential), &[crystal])?;
    let float64 = if gpu.has(Precision::Float64) { "it has float64" } else { "it has no float64" };
    Ok(vec![
        format!("{}; {float64}; batches of {} atoms", gpu.description, loaded.batch_atoms),
        timing,
        format!("agrees with the CPU: {agreement}"),
    ])
}

/// The figure in words, and the crystal that it is for.
fn speed(
    potential: &dyn Potential,
    program: &Program,
    max_atoms: usize,
    compute: &Compute,
) -> anyhow::Result<(String, System)> {
    let time = |cells: usize, at_least: Duration| -> anyhow::Result<Duration> {
        let batch = [gpu::sample(program, cells)];
        // The first call builds the radial tables.
        potential.evaluate(&batch, compute.hardware.threads())?;
        let (start, mut calls) = (Instant::now(), 0);
        while calls == 0 || start.elapsed() < at_least {
            potential.evaluate(&batch, compute.hardware.threads())?;
            calls += 1;
        }
        Ok(start.elapsed() / calls)
    };
    let (atoms, mut cells) = (|cells: usize| 8 * cells.pow(3), 1);
    while cells < MAX_CELLS && atoms(cells + 1) <= max_atoms && time(cells, Duration::ZERO)? < CALL {
        cells += 1;
    }
    let each = time(cells, TIMING)?.as_secs_f64() * 1e6 / atoms(cells) as f64;
    Ok((format!("{each:.1} µs an atom, in a crystal of {} atoms", atoms(cells)), gpu::sample(program, cells)))
}
