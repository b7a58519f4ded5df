//! Stepping one simulation, and reporting on it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_dynamics::{Ending, Report, Simulation, Task};
use mlipd_proto::Message;
use mlipd_proto::v1::simulate_response::Event;
use mlipd_proto::v1::{self, Checkpoint, EvaluateRequest, EvaluateResponse, Frame, SimulationResult};
use tonic::Code;

use super::{Session, seal, settings};
use crate::RequestError;
use crate::evaluation::WhenBusy;
use crate::models::Served;
use crate::outputs::bytes;
use crate::telemetry::METRICS;

const PROGRESS_TIME: Duration = Duration::from_millis(500);
const CHECKPOINT_TIME: Duration = Duration::from_secs(30);

/// Operations that the threads of the network may spend on one step: about a quarter of a millisecond.
const CHEAP: usize = 1_000_000;

/// The requests' worth of bytes that it holds: its request, its last frame, and a message that goes unread.
const COPIES: usize = 5;

/// A simulation that has passed every check that needs no evaluation.
pub(super) struct Run<'a> {
    session: &'a Session,
    id: u64,
    model: Arc<Served>,
    request: EvaluateRequest,
    fingerprint: Vec<u8>,
    task: Task,
    /// Absent while another thread has it.
    simulation: Option<Box<Simulation>>,
    resumed: Option<Checkpoint>,
    frame_interval: u64,
    checkpoint_interval: u64,
    last_checkpoint: bool,
    /// The most that a checkpoint takes, if a request to resume has room for that.
    checkpoint_bytes: Option<usize>,
}

impl<'a> Run<'a> {
    pub fn new(session: &'a Session, id: u64, mut message: v1::Simulation) -> Result<Self, RequestError> {
        let resumed = message.checkpoint.take();
        let (task, start) = (settings::task(&message)?, settings::start(&message)?);
        // The rest is for the checkpoint's other fields and the message around it.
        let checkpoint_limit = session.message_limit.saturating_sub(message.encoded_len() + 1024);
        let v1::Simulation { request, frame_interval, checkpoint_interval, last_checkpoint, .. } = message;
        let (request, atoms) = (request.unwrap_or_default(), start.structure.atoms());
        let model = session.models.find(&request.model, &request.model_sha256, &request.precision)?;
        let (fingerprint, simulation) = (seal::fingerprint(&request), Some(Box::new(Simulation::new(start, task)?)));
        resumed.iter().try_for_each(|checkpoint| seal::check_request(checkpoint, &fingerprint, model.card()))?;
        let (bytes, limit) = (task.bytes(atoms), session.models.simulations.capacity());
        if bytes > limit {
            return Err(RequestError::LargeSimulation { what: "state", bytes, limit, setting: "queue_memory" });
        }
        let (bytes, limit) = (task.checkpoint_bytes(atoms), checkpoint_limit);
        if bytes > limit && (last_checkpoint || checkpoint_interval > 0) {
            return Err(RequestError::LargeSimulation { what: "checkpoint", bytes, limit, setting: "max_message" });
        }
        Ok(Self {
            session,
            id,
            model,
            request,
            fingerprint,
            task,
            simulation,
            resumed,
            frame_interval,
            checkpoint_interval,
            last_checkpoint,
            checkpoint_bytes: (bytes <= limit).then_some(bytes),
        })
    }

    /// The most that it holds while it runs.
    pub fn bytes(&self) -> usize {
        let atoms = self.simulation().structure().atoms();
        self.task.bytes(atoms) + self.checkpoint_bytes.unwrap_or(0) + COPIES * bytes(&self.request)
    }

    /// An error is a refusal or an interruption. What goes wrong with the system itself is a result.
    pub async fn finish(mut self) -> Result<SimulationResult, RequestError> {
        let _counted = METRICS.simulation();
        let (mut frame, mut ending) = self.begin().await?;
        let (first, mut reported, mut saved) = (frame.step, Instant::now(), Instant::now());
        loop {
            let at = |interval| interval > 0 && frame.step.is_multiple_of(interval);
            if at(self.frame_interval) {
                self.send(Event::Frame(frame.clone())).await;
            }
            let (halted, now) = (self.session.halt.is_cancelled(), Instant::now());
            let due = match self.checkpoint_interval {
                0 => now - saved >= CHECKPOINT_TIME,
                interval => at(interval) && frame.step > first,
            };
            if if ending.is_some() { self.last_checkpoint } else { due || halted } {
                self.send_checkpoint(&frame).await;
                saved = Instant::now();
            }
            if let Some(ending) = ending {
                let converged = matches!(ending, Ending::Converged);
                return Ok(SimulationResult { frame: Some(frame), converged, failure: String::new() });
            }
            if halted {
                return Err(RequestError::Stopping);
            }
            if now - reported >= PROGRESS_TIME {
                self.send(Event::Progress(progress(&frame))).await;
                reported = now;
            }
            match self.step().await {
                Ok(next) => (frame, ending) = next,
                Err(error) if interrupts(&error) => return Err(error),
                Err(error) => {
                    let failure = format!("step {}: {}", frame.step + 1, v1::Status::from(error).message);
                    return Ok(SimulationResult { frame: Some(frame), converged: false, failure });
                }
            }
        }
    }

    async fn begin(&mut self) -> Result<(Frame, Option<Ending>), RequestError> {
        let mut resumed = self.resumed.take();
        if let Some(state) = resumed.as_mut().map(|checkpoint| std::mem::take(&mut checkpoint.state)) {
            let fresh = self.simulation.take().expect("it is here between steps");
            self.simulation = Some(Box::new(aside(state.len(), move || fresh.resume(&state)).await?));
        }
        let response = self.evaluate().await?;
        resumed.iter().try_for_each(|checkpoint| seal::check_response(checkpoint, &response))?;
        let EvaluateResponse { model, model_sha256, precision, embedding_fingerprint, mut warnings, .. } =
            response.clone();
        if matches!(self.task, Task::Dynamics(_)) && self.model.card().conservative == Some(false) {
            warnings.push(format!("the forces of model {model:?} are no gradient, so MD will not conserve energy"));
        }
        let first = self.complete(response).await?;
        self.send(Event::Started(v1::Started { model, model_sha256, precision, embedding_fingerprint, warnings }))
            .await;
        Ok(first)
    }

    async fn step(&mut self) -> Result<(Frame, Option<Ending>), RequestError> {
        self.with_simulation(Simulation::advance).await?;
        let response = self.evaluate().await?;
        self.complete(response).await
    }

    async fn evaluate(&self) -> Result<EvaluateResponse, RequestError> {
        let (structure, mut request) = (self.simulation().structure(), self.request.clone());
        let message = request.structure.get_or_insert_default();
        message.positions.copy_from_slice(structure.positions().as_flattened());
        if !message.cell.is_empty() {
            message.cell.copy_from_slice(structure.cell().vectors().as_flattened());
        }
        let Session { models, caller, .. } = self.session;
        models.admit_to(Ok(self.model.clone()), caller, request, WhenBusy::Wait).await.await
    }

    async fn complete(&mut self, response: EvaluateResponse) -> Result<(Frame, Option<Ending>), RequestError> {
        let complete = move |simulation: &mut Simulation| {
            let report = simulation.complete(response.forces.as_chunks().0, response.stress[..].try_into().ok());
            report.map(|report| (frame(simulation, &report, response), report.ending))
        };
        Ok(self.with_simulation(complete).await?)
    }

    async fn send_checkpoint(&mut self, frame: &Frame) {
        if let Some(response) = frame.response.as_ref().filter(|_| self.checkpoint_bytes.is_some()) {
            let state = self.with_simulation(|simulation| simulation.checkpoint()).await;
            let checkpoint = Checkpoint {
                step: frame.step,
                state,
                request_sha256: self.fingerprint.clone(),
                model_sha256: response.model_sha256.clone(),
                precision: response.precision.clone(),
                embedding_fingerprint: response.embedding_fingerprint.clone(),
            };
            self.send(Event::Checkpoint(checkpoint)).await;
        }
    }

    async fn send(&self, event: Event) {
        self.session.send(self.id, event).await;
    }

    fn simulation(&self) -> &Simulation {
        self.simulation.as_ref().expect("it is here between steps")
    }

    async fn with_simulation<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Simulation) -> T + Send + 'static,
    ) -> T {
        let mut simulation = self.simulation.take().expect("it is here between steps");
        let (result, simulation) = aside(simulation.cost(), move || (work(&mut simulation), simulation)).await;
        self.simulation = Some(simulation);
        result
    }
}

/// Does work of so many operations, on another thread if it would hold up other callers.
async fn aside<T: Send + 'static>(cost: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if cost <= CHEAP {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) => std::panic::resume_unwind(Box::new(error)),
    }
}

/// Whether the fault is the server's or the call's, so that the simulation could go on elsewhere or later.
fn interrupts(error: &RequestError) -> bool {
    matches!(error.code(), Code::Unavailable | Code::DeadlineExceeded | Code::Unauthenticated)
        || matches!(error, RequestError::OverQuota { .. })
}

fn frame(simulation: &Simulation, report: &Report, response: EvaluateResponse) -> Frame {
    let motion = report.motion.as_ref().map(|motion| v1::Motion {
        time_fs: motion.time_fs,
        velocities: simulation.velocities().unwrap_or_default().as_flattened().to_vec(),
        kinetic_energy: motion.kinetic_energy,
        temperature: motion.temperature,
        target_temperature: motion.target_temperature,
    });
    Frame {
        step: report.step,
        positions: simulation.structure().positions().as_flattened().to_vec(),
        cell: simulation.structure().cell().vectors().as_flattened().to_vec(),
        response: Some(response),
        largest_force: report.largest_force,
        motion,
    }
}

fn progress(frame: &Frame) -> v1::Progress {
    v1::Progress {
        step: frame.step,
        energy: frame.response.as_ref().map_or(0.0, |response| response.energy),
        largest_force: frame.largest_force,
        temperature: frame.motion.as_ref().map(|motion| motion.temperature),
    }
}
