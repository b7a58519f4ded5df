//! The stored form of a simulation. Nothing here is derived from the types in memory, and any change to what is
//! written is a new version; `tests/fixtures` keeps checkpoints of each.
//!
//! In order: the magic, the version, the [`Origin`], the step, the positions, the state of the optimiser or the
//! integrator, and a CRC-32 of all that. The cell follows from the first cell and the stored deformation or strain.

mod bytes;
mod origin;

use mlipd_atoms::Cell;

use self::bytes::{CUT_SHORT, IMPOSSIBLE, Reader, Writer};
pub use self::origin::Origin;
use crate::matrix::Matrix;
use crate::md::State;
use crate::md::random::Random;
use crate::relaxation::bfgs::{Bfgs, Model};
use crate::relaxation::fire::Fire;
use crate::relaxation::lbfgs::{self, Lbfgs};
use crate::relaxation::{Descent, Memory, Point, Secant};
use crate::simulation::Method;
use crate::strain::rebuilt;
use crate::{SetupError, Simulation};

const MAGIC: &[u8; 8] = b"mlipdsim";
const VERSION: u32 = 1;

pub fn write(simulation: &Simulation) -> Vec<u8> {
    let mut writer = Writer(Vec::with_capacity(simulation.task.checkpoint_bytes(simulation.structure.atoms())));
    writer.0.extend(MAGIC.iter().chain(&VERSION.to_le_bytes()));
    simulation.origin.write(&mut writer.0);
    writer.integer(simulation.step);
    writer.floats(simulation.structure.positions().as_flattened());
    match &simulation.method {
        Method::Descent(descent) => write_descent(&mut writer, descent),
        Method::Integrator(integrator) => write_motion(&mut writer, &integrator.state),
    }
    let Writer(mut bytes) = writer;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes.shrink_to_fit();
    bytes
}

pub fn read(simulation: &mut Simulation, bytes: &[u8]) -> Result<(), SetupError> {
    if !bytes.starts_with(MAGIC) {
        return Err(SetupError::Damaged { reason: "it does not start as a checkpoint of a simulation does" });
    }
    let (content, checksum) = bytes.split_last_chunk().ok_or(CUT_SHORT)?;
    let mut reader = Reader(content);
    reader.bytes(MAGIC.len())?;
    let version = u32::from_le_bytes(reader.array()?);
    if version != VERSION {
        return Err(SetupError::Version { version });
    }
    if crc32fast::hash(content) != u32::from_le_bytes(*checksum) {
        return Err(SetupError::Damaged { reason: "its checksum is wrong, so it is damaged or cut short" });
    }
    simulation.origin.compare(&mut reader)?;
    simulation.step = reader.integer()?;
    let atoms = simulation.structure.atoms();
    let positions = reader.vectors(atoms)?;
    let cell = match &mut simulation.method {
        Method::Descent(descent) => {
            descent.here = None;
            read_descent(&mut reader, descent, atoms)?
        }
        Method::Integrator(integrator) => {
            integrator.load = None;
            read_motion(&mut reader, &mut integrator.state, &simulation.fixed)?
        }
    };
    let cell = cell.unwrap_or(*simulation.structure.cell());
    simulation.structure = rebuilt(&simulation.structure, positions, cell).map_err(|_| IMPOSSIBLE)?;
    if reader.0.is_empty() { Ok(()) } else { Err(SetupError::Damaged { reason: "it goes on after its end" }) }
}

fn write_descent(writer: &mut Writer, descent: &Descent) {
    if let Some(filter) = &descent.filter {
        writer.floats(filter.deformation.0.as_flattened());
    }
    match &descent.memory {
        Memory::Fire(Fire { velocity, timestep, mixing, downhill }) => {
            writer.flag(velocity.is_some());
            writer.floats(velocity.as_deref().unwrap_or_default());
            writer.floats(&[*timestep, *mixing]);
            writer.integer(*downhill);
        }
        Memory::Bfgs(Bfgs { model }) => {
            write_point(writer, model.as_ref().map(|model| &model.last));
            if let Some(Model { last: _, inverse, newton, negatives }) = model {
                writer.floats(inverse);
                writer.floats(newton);
                writer.integer(*negatives as u64);
            }
        }
        Memory::Lbfgs(Lbfgs { last, secants }) => {
            write_point(writer, last.as_ref());
            writer.integer(secants.len() as u64);
            for secant in secants {
                writer.floats(&secant.s);
                writer.floats(&secant.y);
            }
        }
    }
}

/// Gives the cell, if it is free.
fn read_descent(reader: &mut Reader, descent: &mut Descent, atoms: usize) -> Result<Option<Cell>, SetupError> {
    let (mut size, mut cell) = (3 * atoms, None);
    if let Some(filter) = &mut descent.filter {
        filter.deformation = Matrix(reader.vectors(3)?.try_into().map_err(|_| CUT_SHORT)?);
        cell = Some(filter.reference.deformed(filter.deformation, atoms).map_err(|_| IMPOSSIBLE)?);
        size += 9;
    }
    match &mut descent.memory {
        Memory::Fire(fire) => {
            let velocity = reader.flag()?.then(|| reader.floats(size)).transpose()?;
            *fire = Fire { velocity, timestep: reader.float()?, mixing: reader.float()?, downhill: reader.integer()? };
            if ![fire.timestep, fire.mixing].iter().all(|value| (0.0..=1.0).contains(value)) {
                return Err(IMPOSSIBLE);
            }
        }
        Memory::Bfgs(bfgs) => {
            let model = read_point(reader, size)?.map(|last| {
                let inverse = reader.floats(size.saturating_mul(size + 1) / 2)?;
                Ok(Model { last, inverse, newton: reader.floats(size)?, negatives: reader.count(size)? })
            });
            *bfgs = Bfgs { model: model.transpose()? };
        }
        Memory::Lbfgs(memory) => {
            let last = read_point(reader, size)?;
            let count = reader.count(lbfgs::MEMORY)?;
            let secants = (0..count).map(|_| Ok(Secant::new(reader.floats(size)?, reader.floats(size)?)));
            *memory = Lbfgs { last, secants: secants.collect::<Result<_, _>>()? };
        }
    }
    Ok(cell)
}

fn write_point(writer: &mut Writer, point: Option<&Point>) {
    writer.flag(point.is_some());
    if let Some(Point { coordinates, forces }) = point {
        writer.floats(coordinates);
        writer.floats(forces);
    }
}

fn read_point(reader: &mut Reader, size: usize) -> Result<Option<Point>, SetupError> {
    reader.flag()?.then(|| Ok(Point { coordinates: reader.floats(size)?, forces: reader.floats(size)? })).transpose()
}

fn write_motion(writer: &mut Writer, State { velocities, midway, random, piston }: &State) {
    writer.floats(velocities.as_flattened());
    writer.flag(*midway);
    random.place().into_iter().for_each(|value| writer.integer(value));
    for mode in piston.iter().flat_map(|piston| &piston.modes) {
        writer.floats(&[mode.strain, mode.rate]);
    }
}

/// Gives the cell, if it is free.
fn read_motion(reader: &mut Reader, state: &mut State, fixed: &[[bool; 3]]) -> Result<Option<Cell>, SetupError> {
    state.velocities = reader.vectors(fixed.len())?;
    if state.velocities.as_flattened().iter().zip(fixed.as_flattened()).any(|(&v, &fixed)| fixed && v != 0.0) {
        return Err(IMPOSSIBLE);
    }
    state.midway = reader.flag()?;
    state.random = Random::new(reader.integer()?, reader.integer()?, reader.integer()?);
    let Some(piston) = &mut state.piston else { return Ok(None) };
    for mode in &mut piston.modes {
        (mode.strain, mode.rate) = (reader.float()?, reader.float()?);
    }
    piston.reference.deformed(piston.deformation(), fixed.len()).map(Some).map_err(|_| IMPOSSIBLE)
}
