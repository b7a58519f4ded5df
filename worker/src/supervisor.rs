//! The potential: it gives batches to a worker, and replaces a worker that is lost.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use mlipd_atoms::{Card, DeviceError, Potential, Prediction, System};

use crate::Settings;
use crate::batch::{self, Answer};
use crate::launch::launch;
use crate::process::Process;

/// The pause after a failed start doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub struct Supervisor {
    card: Card,
    settings: Settings,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A batch takes it out, and puts it back once its answer is read in full. So no later batch can read that answer.
    process: Option<Process>,
    outage: Option<Outage>,
}

/// The last start, if it failed.
struct Outage {
    reason: String,
    since: Instant,
    pause: Duration,
}

impl Supervisor {
    pub fn new(card: Card, settings: Settings, process: Process) -> Self {
        Self { card, settings, state: Mutex::new(State { process: Some(process), outage: None }) }
    }

    fn take_process(&self, state: &mut State) -> Result<Process, DeviceError> {
        if let Some(mut process) = state.process.take() {
            match process.check_idle() {
                Ok(()) => return Ok(process),
                Err(failure) => tracing::warn!(model = self.card.name, "between batches, {failure}"),
            }
        }
        if let Some(outage) = state.outage.as_ref().filter(|outage| outage.since.elapsed() < outage.pause) {
            return Err(DeviceError::Down(outage.reason.clone()));
        }
        let pause = state.outage.take().map_or(FIRST_PAUSE, |outage| LONGEST_PAUSE.min(2 * outage.pause));
        self.restart().map_err(|reason| {
            tracing::error!(model = self.card.name, "the worker does not start, and rests for {pause:?}: {reason}");
            state.outage = Some(Outage { reason: reason.clone(), since: Instant::now(), pause });
            DeviceError::Down(reason)
        })
    }

    fn restart(&self) -> Result<Process, String> {
        match launch(&self.card.name, &self.settings).map_err(|error| error.to_string())? {
            (card, process) if card == self.card => Ok(process),
            _ => Err("the model's files or packages have changed since it was loaded; \
                      put them back, or restart the server to serve the new model"
                .into()),
        }
    }
}

impl Potential for Supervisor {
    fn evaluate(&self, batch: &[System], _threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let (entries, numbers) = batch::message(&self.card, batch);
        let mut process = self.take_process(&mut state)?;
        let reason = match process.exchange(&entries, &numbers, self.settings.timeout) {
            Ok((Answer::Results(layouts), numbers)) => {
                state.process = Some(process);
                return batch::predictions(&self.card, batch, &layouts, &numbers).map_err(DeviceError::Raised);
            }
            Ok((Answer::Raised(message), _)) => {
                state.process = Some(process);
                return Err(DeviceError::Raised(message));
            }
            Ok((Answer::Broken(message), _)) => message,
            Err(failure) => failure.to_string(),
        };
        process.end();
        tracing::warn!(model = self.card.name, structures = batch.len(), "the worker is lost: {reason}");
        Err(DeviceError::Crashed(reason))
    }

    /// The worker's memory is its model's to manage.
    fn release(&self) {}
}
