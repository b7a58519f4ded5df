//! What a resumed simulation must share with the one that wrote its checkpoint.

use mlipd_atoms::Condition;

use super::bytes::Reader;
use crate::{Dynamics, Ensemble, Mask, Optimizer, Relaxation, Schedule, SetupError, Start, Task};

/// Named fields, as they are stored. Each is as long as those before it imply, so the first that differs is the one
/// to name. The names are not stored.
#[derive(Debug)]
pub struct Origin(Vec<(&'static str, Vec<u8>)>);

impl Origin {
    pub fn new(start: &Start, task: &Task) -> Self {
        let mut origin = Self(Vec::new());
        match task {
            Task::Relaxation(relaxation) => origin.relaxation(relaxation),
            Task::Dynamics(dynamics) => origin.dynamics(dynamics),
        }
        origin.start(start);
        origin
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        self.0.iter().for_each(|(_, field)| bytes.extend(field));
    }

    pub fn compare(&self, reader: &mut Reader) -> Result<(), SetupError> {
        for (name, field) in &self.0 {
            if reader.bytes(field.len())? != field {
                return Err(SetupError::Differs { name });
            }
        }
        Ok(())
    }

    fn relaxation(&mut self, &Relaxation { optimizer, fmax: _, steps: _, max_step, cell }: &Relaxation) {
        self.field("task", [0]);
        let optimizer = match optimizer {
            Optimizer::Fire => 0,
            Optimizer::Bfgs => 1,
            Optimizer::Lbfgs => 2,
        };
        self.field("optimizer", [optimizer]);
        self.field("max_step", floats(&[max_step]));
        self.field("cell", [cell.is_some().into()]);
        if let Some(cell) = cell {
            self.pressure(cell.pressure_gpa, cell.mask);
        }
    }

    fn dynamics(&mut self, dynamics: &Dynamics) {
        let &Dynamics { steps, timestep_fs, ensemble, initial_temperature, seed: _, stream: _ } = dynamics;
        self.field("task", [1]);
        self.field("timestep_fs", floats(&[timestep_fs]));
        self.optional("initial_temperature", initial_temperature);
        let kind = match ensemble {
            Ensemble::Nve => 0,
            Ensemble::Nvt(..) => 1,
            Ensemble::Npt(..) => 2,
        };
        self.field("ensemble", [kind]);
        if let Some(thermostat) = ensemble.thermostat() {
            self.field("friction_per_fs", floats(&[thermostat.friction_per_fs]));
            let (kind, temperatures, length) = match thermostat.temperature {
                Schedule::Constant(temperature) => (0, [temperature; 2], None),
                Schedule::Linear { start, end } => (1, [start, end], Some(("steps", steps))),
                Schedule::Triangle { start, peak, period } => (2, [start, peak], Some(("temperature.period", period))),
            };
            self.field("temperature", [kind].into_iter().chain(floats(&temperatures)));
            if let Some((name, length)) = length {
                self.field(name, length.to_le_bytes());
            }
        }
        if let Ensemble::Npt(_, barostat) = ensemble {
            self.field("barostat.time_fs", floats(&[barostat.time_fs]));
            self.pressure(barostat.pressure_gpa, barostat.mask);
        }
    }

    fn start(&mut self, start: &Start) {
        let structure = &start.structure;
        self.field("numbers", (structure.atoms() as u64).to_le_bytes());
        self.field("numbers", structure.numbers().iter().flat_map(|number| number.to_le_bytes()));
        self.field("positions", digest(structure.positions().as_flattened()));
        self.field("structure.cell", floats(structure.cell().vectors().as_flattened()));
        self.field("pbc", [bits(&structure.cell().periodic())]);
        self.optional("charge", structure.given(Condition::Charge));
        self.optional("spin", structure.given(Condition::Spin));
        // A relaxation may have atoms with no mass.
        let masses = start.masses_or_standard().unwrap_or_else(|_| vec![0.0; structure.atoms()]);
        self.field("masses", floats(&masses));
        self.field("velocities", digest(start.velocities.as_deref().unwrap_or_default().as_flattened()));
        self.field("fixed", start.fixed_or_free().iter().map(|fixed| bits(fixed)));
    }

    fn pressure(&mut self, pressure_gpa: f64, mask: Option<Mask>) {
        self.field("pressure_gpa", floats(&[pressure_gpa]));
        self.field("mask", [bits(&mask.unwrap_or_default())]);
    }

    fn optional(&mut self, name: &'static str, value: Option<f64>) {
        self.field(name, [value.is_some().into()].into_iter().chain(floats(value.as_slice())));
    }

    fn field(&mut self, name: &'static str, bytes: impl IntoIterator<Item = u8>) {
        self.0.push((name, bytes.into_iter().collect()));
    }
}

/// Adding zero makes −0 the same as 0.
fn floats(values: &[f64]) -> Vec<u8> {
    values.iter().flat_map(|value| (value + 0.0).to_le_bytes()).collect()
}

fn digest(values: &[f64]) -> [u8; 4] {
    crc32fast::hash(&floats(values)).to_le_bytes()
}

/// The first is the lowest.
fn bits(flags: &[bool]) -> u8 {
    flags.iter().rev().fold(0, |bits, &flag| 2 * bits + u8::from(flag))
}
