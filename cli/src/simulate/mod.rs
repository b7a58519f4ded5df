//! `mlipd relax` and `mlipd md`

mod arguments;
mod records;
mod report;
mod system;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use futures_util::StreamExt;
use mlipd_files::Frame;
use mlipd_proto::v1::simulate_response::Event;
use mlipd_proto::v1::simulation::Task;
use mlipd_proto::v1::{self, SimulateResponse, SimulationResult};
use tokio::sync::oneshot;
use tonic::Code;

use self::arguments::Run;
pub use self::arguments::{Md, Relax};
use self::records::Records;
use self::report::Bar;
use crate::destination;
use crate::draft::Draft;
use crate::input::Input;
use crate::signals::Signals;
use crate::target::Target;

/// All went well, but so many relaxations have used up their steps.
#[derive(Debug)]
pub struct NotConverged(usize);

impl fmt::Display for NotConverged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} did not converge; relax the output again, or give more --steps", self.0)
    }
}

pub fn run(task: Task, arguments: Run) -> anyhow::Result<()> {
    let input = Input::open(&arguments.file)?;
    let (draft, frames) = (Draft::new(&arguments.output, &input)?, input.collect::<anyhow::Result<Vec<_>>>()?);
    let mut records = Records::new(&arguments, frames.len())?;
    let settings = v1::Simulation {
        task: Some(task.clone()),
        frame_interval: arguments.trajectory.as_ref().map_or(0, |_| arguments.interval.get()),
        checkpoint_interval: arguments.checkpoint_interval.map_or(0, Into::into),
        last_checkpoint: arguments.checkpoint.is_some(),
        ..v1::Simulation::default()
    };
    let simulation = |(index, frame)| {
        let message = system::simulation(frame, index, &settings).with_context(|| format!("system {index}"))?;
        anyhow::Ok(v1::Simulation { checkpoint: records.checkpoint(index)?, ..message })
    };
    let simulations = frames.iter().enumerate().map(simulation).collect::<anyhow::Result<Vec<_>>>()?;
    if let resumed @ 1.. = simulations.iter().filter(|each| each.checkpoint.is_some()).count() {
        eprintln!("going on from the checkpoints of {resumed} of {}", simulations.len());
    }
    let (target, runtime) = arguments.target.open(Vec::new())?;
    let shown = simulations.iter().map(|each| each.checkpoint.as_ref().map(|checkpoint| checkpoint.step)).collect();
    let (bar, results, start) = (Bar::new(&task, frames.len()), vec![None; frames.len()], Instant::now());
    let mut follower = Follower { frames: &frames, records, bar, shown, results, warned: BTreeSet::new() };
    let ending = runtime.block_on(follower.follow(target, simulations));
    let results = follower.results(ending.as_ref().err());
    // What has finished may have taken hours.
    if results.iter().any(|result| result.frame.is_some()) {
        write(draft, &task, &frames, &results)?;
        match report::table(&task, &results).map_err(anyhow::Error::from) {
            Err(error) if !destination::is_unread(&error) => return Err(error),
            _ => {}
        }
    }
    ending?;
    conclude(&task, &results, start)
}

fn write(mut draft: Draft, task: &Task, frames: &[Frame], results: &[SimulationResult]) -> anyhow::Result<()> {
    for (first, SimulationResult { frame, converged, failure }) in frames.iter().zip(results) {
        let mut frame =
            frame.as_ref().map_or_else(|| Ok(system::unmarked(first)), |last| system::moved(first, last))?;
        let converged = matches!(task, Task::Relaxation(_)).then_some(if *converged { "T" } else { "F" });
        frame.set_info("mlipd_converged", converged);
        frame.set_info("mlipd_error", Some(failure.as_str()).filter(|failure| !failure.is_empty()));
        draft.write(&frame)?;
    }
    draft.finish()
}

fn conclude(task: &Task, results: &[SimulationResult], start: Instant) -> anyhow::Result<()> {
    let (total, failed) = (results.len(), results.iter().filter(|result| !result.failure.is_empty()).count());
    let (good, how) = match task {
        Task::Relaxation(_) => (results.iter().filter(|result| result.converged).count(), "converged"),
        Task::Dynamics(_) => (total - failed, "finished"),
    };
    tracing::info!("{good} of {total} {how}, in {:.1} s", start.elapsed().as_secs_f64());
    ensure!(failed == 0, "{failed} of {total} failed");
    ensure!(good == total, NotConverged(total - good));
    Ok(())
}

/// Takes the news of all systems.
struct Follower<'a> {
    frames: &'a [Frame],
    records: Records,
    bar: Bar,
    /// The step of each one's last frame. After a server's failure some come again.
    shown: Vec<Option<u64>>,
    results: Vec<Option<SimulationResult>>,
    warned: BTreeSet<String>,
}

impl Follower<'_> {
    /// At a first signal, a model in this process ends its steps and gives checkpoints.
    async fn follow(&mut self, target: Target, simulations: Vec<v1::Simulation>) -> anyhow::Result<()> {
        let ((halt, halted), mut signals) = (oneshot::channel::<()>(), Signals::new()?);
        let mut halt = Some(halt).filter(|_| target.is_local());
        let (is_local, mut responses) = (halt.is_some(), target.simulate(simulations, async { drop(halted.await) }));
        while self.results.iter().rev().any(Option::is_none) {
            tokio::select! {
                () = signals.next() => ensure!(halt.take().is_some(), "interrupted"),
                response = responses.next() => match response.context("the server left simulations unfinished")? {
                    Err(_) if is_local && halt.is_none() => bail!("interrupted"),
                    response => self.take(response?)?,
                }
            }
        }
        Ok(())
    }

    fn take(&mut self, SimulateResponse { id, event }: SimulateResponse) -> anyhow::Result<()> {
        let index = id as usize;
        let first = self.frames.get(index).context("the server tells of a simulation that it was not given")?;
        match event {
            Some(Event::Started(started)) => {
                for warning in started.warnings.into_iter().filter(|warning| self.warned.insert(warning.clone())) {
                    self.bar.say(format_args!("warning: {warning}"));
                }
            }
            Some(Event::Progress(progress)) => self.bar.advance(index, progress),
            Some(Event::Frame(frame)) if Some(frame.step) > self.shown[index] => {
                self.shown[index] = Some(frame.step);
                self.records.write(index, &system::moved(first, &frame)?)?;
            }
            Some(Event::Checkpoint(checkpoint)) => self.records.save(index, &checkpoint)?,
            Some(Event::Result(result)) => self.end(index, result),
            Some(Event::Error(error)) if error.code == Code::NotFound as i32 => bail!(error.message),
            Some(Event::Error(error)) if error.code != Code::Unavailable as i32 => {
                self.end(index, SimulationResult { failure: error.message, ..SimulationResult::default() });
            }
            Some(Event::Frame(_) | Event::Error(_)) | None => {}
        }
        Ok(())
    }

    fn end(&mut self, index: usize, result: SimulationResult) {
        if !result.failure.is_empty() {
            self.bar.say(format_args!("error: system {index}: {}", result.failure));
        }
        self.bar.end(index);
        self.results[index] = Some(result);
    }

    /// Those that have not ended have failed for that `reason`.
    fn results(self, reason: Option<&anyhow::Error>) -> Vec<SimulationResult> {
        let failure = reason.map(|reason| format!("{reason:#}")).unwrap_or_default();
        let unfinished = SimulationResult { failure, ..SimulationResult::default() };
        self.results.into_iter().map(|result| result.unwrap_or_else(|| unfinished.clone())).collect()
    }
}
