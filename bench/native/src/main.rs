//! Times the parts of mlipd on their own, and prints JSON.

mod flood;
mod kernels;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Parser;
use mlipd_atoms::{NeighbourList, Precision, Structure, System};
use mlipd_engine::cpu::{self, InstructionSet};
use mlipd_models::source::Source;
use rayon::prelude::*;
use serde_json::{Value, json};

#[derive(Parser)]
enum Command {
    /// The GFLOP/s of each kernel on one thread, for each instruction set
    Kernels,
    /// The seconds that the neighbour list of each frame takes
    Neighbours { file: PathBuf, cutoff: f64 },
    /// The seconds a structure when all frames are one batch, with their neighbour lists and with no server
    Engine { file: PathBuf, model: String },
    /// What becomes of unary calls that are sent at a fixed rate, whether or not the server keeps up
    Flood(flood::Arguments),
}

fn main() -> anyhow::Result<()> {
    let result = match Command::parse() {
        Command::Kernels => kernels::all(),
        Command::Neighbours { file, cutoff } => neighbours(&read(&file)?, cutoff)?,
        Command::Engine { file, model } => engine(&read(&file)?, &model)?,
        Command::Flood(arguments) => flood::run(&read(&arguments.file)?[0], &arguments)?,
    };
    println!("{result}");
    Ok(())
}

fn read(path: &Path) -> anyhow::Result<Vec<Structure>> {
    Ok(mlipd_files::read(&std::fs::read(path)?)?.iter().map(|frame| frame.structure().clone()).collect())
}

/// The sorted seconds of as many calls as fit in `duration`, after one that is not counted.
fn repeat(duration: Duration, mut work: impl FnMut()) -> Vec<f64> {
    work();
    let (end, mut seconds) = (Instant::now() + duration, Vec::new());
    while seconds.is_empty() || Instant::now() < end {
        let start = Instant::now();
        work();
        seconds.push(start.elapsed().as_secs_f64());
    }
    seconds.sort_by(f64::total_cmp);
    seconds
}

fn neighbours(structures: &[Structure], cutoff: f64) -> anyhow::Result<Value> {
    let (mut seconds, mut edges) = (Vec::new(), 0);
    for structure in structures {
        let start = Instant::now();
        edges = NeighbourList::new(structure, cutoff, usize::MAX)?.edges();
        seconds.push(start.elapsed().as_secs_f64());
    }
    Ok(json!({ "seconds": seconds, "edges": edges }))
}

fn engine(structures: &[Structure], model: &str) -> anyhow::Result<Value> {
    let program = Source::new(model).load()?.definition.program().cloned().context("the model is no program")?;
    let potential = cpu::potential(program.clone(), Precision::Float32, InstructionSet::best());
    let system = |structure: &Structure| {
        let neighbours = NeighbourList::new(structure, program.cutoff, usize::MAX).expect("a sound structure");
        System { structure: structure.clone(), neighbours, head: 0, outputs: Default::default() }
    };
    let seconds = repeat(Duration::from_secs(1), || {
        let batch: Vec<_> = structures.par_iter().map(system).collect();
        std::hint::black_box(potential.evaluate(&batch, rayon::current_num_threads()).expect("the CPU does not fail"));
    });
    Ok(json!({ "seconds": [seconds.iter().sum::<f64>() / (seconds.len() * structures.len()) as f64] }))
}
