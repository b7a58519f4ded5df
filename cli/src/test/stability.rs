//! Short molecular dynamics from some of the frames, watched for atoms that collide or fly off.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use mlipd_atoms::{Structure, element};
use mlipd_proto::v1::simulate_response::Event;
use mlipd_proto::v1::simulation::Task;
use mlipd_proto::v1::thermostat::Temperature;
use mlipd_proto::v1::{self, SimulateResponse};
use mlipd_training::data::{Sample, nearest, spread};
use serde::Serialize;

use crate::target::Target;
use crate::values::positive;

const RUNS: usize = 4;
const TIMESTEP_FS: f64 = 0.5;
const FRICTION_PER_FS: f64 = 0.01;

/// Steps between two looks.
const INTERVAL: u64 = 20;

/// An atom's nearest neighbour must stay within these multiples of the least and the greatest distance that the data
/// has for its element. Which atom that is may change, so a proton may hop.
const LEEWAY: [f64; 2] = [0.6, 1.5];

/// In Å. An atom with nothing nearer counts as being this far from all.
const SIGHT: f64 = 6.0;

/// The data's distances are those of so many frames.
const FRAMES: usize = 500;

#[derive(clap::Args)]
#[group(id = "stability")]
pub struct Options {
    /// Also run so many picoseconds of MD from each of up to four frames, and fail if one is not stable
    #[arg(long, value_name = "PS", value_parser = positive)]
    md_ps: Option<f64>,
    /// Its temperature in kelvin
    #[arg(long, value_name = "K", default_value = "300", value_parser = positive, requires = "md_ps")]
    md_temperature: f64,
}

/// How one has ended.
#[derive(Serialize)]
pub struct Run {
    start: String,
    pub stable: bool,
    /// How long it was stable.
    ps: f64,
    problem: Option<String>,
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.problem {
            None => write!(f, "MD from {}: stable for {} ps", self.start, self.ps),
            Some(problem) => write!(f, "MD from {}: not stable after {} ps: {problem}", self.start, self.ps),
        }
    }
}

/// By element, the least and the greatest distance to a nearest neighbour.
struct Distances(BTreeMap<u32, [f64; 2]>);

impl Distances {
    fn check(&self, first: &Structure, frame: v1::Frame) -> anyhow::Result<()> {
        let structure = first.moved_to(mlipd_proto::triples("positions", &frame.positions)?)?;
        for (atom, (number, distance)) in nearest(&structure, SIGHT)?.into_iter().enumerate() {
            let [least, most] = self.0[&number];
            ensure!(
                (LEEWAY[0] * least..=LEEWAY[1] * most).contains(&distance),
                "atom {atom} ({}) is {distance:.2} Å from the nearest, where the data has {least:.2} to {most:.2}",
                element::name(number)
            );
        }
        Ok(())
    }
}

impl Options {
    /// None are run unless they are asked for.
    pub async fn check(&self, target: Target, samples: &[Sample]) -> anyhow::Result<Vec<Run>> {
        let Some(ps) = self.md_ps else { return Ok(Vec::new()) };
        let (starts, mut distances) = (Vec::from_iter(spread(samples, RUNS)), Distances(BTreeMap::new()));
        for sample in spread(samples, FRAMES).chain(starts.iter().copied()) {
            for (number, distance) in nearest(&sample.structure, SIGHT).with_context(|| sample.to_string())? {
                let [least, most] = distances.0.entry(number).or_insert([distance; 2]);
                (*least, *most) = (least.min(distance), most.max(distance));
            }
        }
        ensure!(distances.0.values().any(|[least, _]| *least < SIGHT), "MD of lone atoms would test nothing");
        let steps = (1e3 * ps / TIMESTEP_FS).ceil() as u64;
        let thermostat = v1::Thermostat {
            temperature: Some(Temperature::Constant(self.md_temperature)),
            friction_per_fs: FRICTION_PER_FS,
        };
        let dynamics =
            v1::Dynamics { steps, timestep_fs: TIMESTEP_FS, thermostat: Some(thermostat), ..Default::default() };
        let simulation = |sample: &&Sample| v1::Simulation {
            request: Some(v1::EvaluateRequest { structure: Some(super::message(sample)), ..Default::default() }),
            task: Some(Task::Dynamics(dynamics.clone())),
            frame_interval: INTERVAL,
            ..Default::default()
        };
        let mut news =
            target.without_outputs().simulate(starts.iter().map(simulation).collect(), std::future::pending());
        let run = |sample: &&Sample| Run { start: sample.to_string(), stable: false, ps: 0.0, problem: None };
        let (mut runs, bar) =
            (Vec::from_iter(starts.iter().map(run)), ProgressBar::new(steps.saturating_mul(starts.len() as u64)));
        while runs.iter().any(|run| !run.stable && run.problem.is_none()) {
            let SimulateResponse { id, event } = news.try_next().await?.context("the server ended the stream")?;
            let Some(run) = runs.get_mut(id as usize).filter(|run| run.problem.is_none()) else { continue };
            let (frame, failure) = match event {
                Some(Event::Frame(frame)) => (Some(frame), None),
                Some(Event::Result(result)) => (result.frame, Some(result.failure)),
                Some(Event::Error(status)) => bail!("MD from {}: {}", run.start, status.message),
                _ => continue,
            };
            if let Some(frame) = frame {
                run.ps = frame.step as f64 * TIMESTEP_FS / 1e3;
                run.problem =
                    distances.check(&starts[id as usize].structure, frame).err().map(|error| error.to_string());
            }
            run.problem = run.problem.take().or(failure.clone().filter(|failure| !failure.is_empty()));
            run.stable = failure.is_some() && run.problem.is_none();
            bar.inc(INTERVAL);
        }
        bar.finish_and_clear();
        Ok(runs)
    }
}
