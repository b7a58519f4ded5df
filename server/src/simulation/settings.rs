//! From a simulation's message to the types of `mlipd_dynamics`, which checks their values.

use mlipd_atoms::Structure;
use mlipd_dynamics::{
    Barostat, Dynamics, Ensemble, FreeCell, Optimizer, Relaxation, Schedule, Start, Task, Thermostat,
};
use mlipd_proto::v1::{self, relaxation, simulation, thermostat};
use mlipd_proto::{MessageError, triples};

/// ASE's, in Å.
const MAX_STEP: f64 = 0.2;

pub(super) fn start(message: &v1::Simulation) -> Result<Start, MessageError> {
    let structure = message.request.as_ref().and_then(|request| request.structure.clone());
    fn given<T>(values: Vec<T>) -> Option<Vec<T>> {
        Some(values).filter(|values| !values.is_empty())
    }
    Ok(Start {
        structure: Structure::try_from(structure.unwrap_or_default())?,
        masses: given(message.masses.clone()),
        velocities: given(triples("velocities", &message.velocities)?),
        fixed: given(triples("fixed", &message.fixed)?),
    })
}

pub(super) fn task(message: &v1::Simulation) -> Result<Task, MessageError> {
    match message.task.as_ref().ok_or(MessageError::Missing { field: "task" })? {
        simulation::Task::Relaxation(message) => relaxation(message).map(Task::Relaxation),
        simulation::Task::Dynamics(message) => dynamics(message).map(Task::Dynamics),
    }
}

fn relaxation(message: &v1::Relaxation) -> Result<Relaxation, MessageError> {
    let optimizer = match message.optimizer.try_into().map_err(|_| MessageError::Missing { field: "optimizer" })? {
        relaxation::Optimizer::Unspecified | relaxation::Optimizer::Lbfgs => Optimizer::Lbfgs,
        relaxation::Optimizer::Bfgs => Optimizer::Bfgs,
        relaxation::Optimizer::Fire => Optimizer::Fire,
    };
    let cell = message.cell.as_ref().map(free_cell).transpose()?;
    let max_step = message.max_step.unwrap_or(MAX_STEP);
    Ok(Relaxation { optimizer, fmax: message.fmax, steps: message.steps, max_step, cell })
}

fn free_cell(message: &v1::FreeCell) -> Result<FreeCell, MessageError> {
    let mask = message.mask[..].try_into().ok();
    if mask.is_none() && !message.mask.is_empty() {
        return Err(MessageError::Length { field: "mask", found: message.mask.len(), wanted: "six, or none" });
    }
    Ok(FreeCell { pressure_gpa: message.pressure_gpa, mask })
}

fn dynamics(message: &v1::Dynamics) -> Result<Dynamics, MessageError> {
    let ensemble = match (message.thermostat.as_ref().map(thermostat).transpose()?, &message.barostat) {
        (None, None) => Ensemble::Nve,
        (None, Some(_)) => return Err(MessageError::Missing { field: "thermostat" }),
        (Some(thermostat), None) => Ensemble::Nvt(thermostat),
        (Some(thermostat), Some(v1::Barostat { cell, time_fs })) => {
            let FreeCell { pressure_gpa, mask } = free_cell(&cell.clone().unwrap_or_default())?;
            Ensemble::Npt(thermostat, Barostat { pressure_gpa, time_fs: *time_fs, mask })
        }
    };
    let &v1::Dynamics { steps, timestep_fs, initial_temperature, seed, stream, .. } = message;
    Ok(Dynamics { steps, timestep_fs, ensemble, initial_temperature, seed, stream })
}

fn thermostat(message: &v1::Thermostat) -> Result<Thermostat, MessageError> {
    use thermostat::Temperature::{Constant, Linear, Triangle};
    let temperature = match message.temperature.ok_or(MessageError::Missing { field: "temperature" })? {
        Constant(temperature) => Schedule::Constant(temperature),
        Linear(v1::LinearSchedule { start, end }) => Schedule::Linear { start, end },
        Triangle(v1::TriangleSchedule { start, peak, period }) => Schedule::Triangle { start, peak, period },
    };
    Ok(Thermostat { temperature, friction_per_fs: message.friction_per_fs })
}
