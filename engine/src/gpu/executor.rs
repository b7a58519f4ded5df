//! Taking a batch through one model's launches.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use mlipd_atoms::{DeviceError, Potential, Prediction, System};
use mlipd_fused::cpu::Real;
use mlipd_fused::gpu::{DeviceFault, Edge, Forces, Input, Launch, Pending, Session, View, bucket};
use mlipd_models::Program;

use super::builder::Layer;
use super::device::{Gpu, Shared, error};
use super::plan::Plan;
use super::splines::{Pieces, Tables};
use crate::radial::Table;
use crate::rows::{Rows, Team, tiles};
use crate::{lock, reduce};

/// This many cubes fill the largest GPU several times over. A larger batch would only keep its first request waiting.
const BATCH_ATOMS: usize = 8192;

/// The edges of an atom in a dense solid.
const EDGES: usize = 96;

/// The radial tables grow to this part of a device's memory, unless one batch needs more.
const TABLE_SHARE: usize = 4;

pub(super) struct Executor<T> {
    gpu: Arc<Gpu>,
    program: Arc<Program>,
    launches: Vec<Launch>,
    layers: Vec<Layer>,
    tables: Mutex<Arc<Tables<T>>>,
    results: View,
    /// Of the arena.
    row_bytes: usize,
    max_neighbours: usize,
}

impl<T: Real> Executor<T> {
    pub fn new(program: &Arc<Program>, gpu: &Arc<Gpu>) -> Result<Self, DeviceError> {
        let Plan { launches, layers, results, width } = Plan::<T>::new(program);
        let limits = launches.iter().map(|(kernel, _)| kernel.max_neighbours(&gpu.device));
        let max_neighbours = limits.fold(usize::MAX, usize::min);
        let launches = gpu.device.session(|session| {
            lock(&gpu.shared).arena = None;
            launches
                .into_iter()
                .map(|(kernel, weights)| Ok(Launch { kernel, weights: session.upload(&weights)? }))
                .collect()
        });
        let (launches, tables) = (launches.map_err(error)?, Mutex::new(Arc::new(Tables::new(program, &layers))));
        let (gpu, program, row_bytes) = (gpu.clone(), program.clone(), width * size_of::<T>());
        Ok(Self { gpu, program, launches, layers, tables, results, row_bytes, max_neighbours })
    }

    /// The atoms and edges of a batch that fits beside the weights and the tables.
    pub fn budget(&self) -> Result<(usize, usize), DeviceError> {
        let device = &self.gpu.device;
        let used = device.session(|session| {
            self.gpu.forget();
            session.free_unused().and_then(|()| session.bytes_held())
        });
        let free = device.memory.saturating_sub(used.map_err(error)? + self.table_bytes());
        let fitting =
            (free / (self.row_bytes + EDGES * Input::<T>::EDGE_BYTES)).min(device.largest_buffer() / self.row_bytes);
        let atoms = (1..=fitting.min(BATCH_ATOMS)).rfind(|&atoms| bucket(atoms) == atoms).unwrap_or(bucket(1));
        Ok((atoms, EDGES * atoms))
    }

    fn table_bytes(&self) -> usize {
        (self.gpu.device.memory / TABLE_SHARE).min(self.gpu.device.largest_buffer() / 2)
    }

    fn queue<'a>(
        &self,
        session: &Session<'a>,
        input: &mut Input<T>,
        pieces: &Pieces<T>,
    ) -> Result<Pending<'a>, DeviceFault> {
        let Shared { arena, splines } = &mut *lock(&self.gpu.shared);
        let (table, directory) = splines.hold(session, pieces, self.table_bytes())?;
        input.set_directory(&directory);
        let bytes = input.rows() * self.row_bytes;
        let held = match arena.take().filter(|arena| arena.bytes() >= bytes) {
            Some(held) => held,
            None => session.free_unused().and_then(|()| session.allocate(bytes))?,
        };
        session.run(&self.launches, [arena.insert(held), table], input, self.results)
    }

    /// The rows of the results, and the bytes that the device held.
    fn attempt(&self, input: &mut Input<T>, pieces: &Pieces<T>) -> Result<(Vec<T>, usize), DeviceFault> {
        let (pending, bytes) = self.gpu.device.session(|session| {
            // After a failure, the table may lack pieces that it lists.
            let pending = self.queue(session, input, pieces).inspect_err(|_| self.gpu.forget())?;
            Ok((pending, session.bytes_held()?))
        })?;
        Ok((pending.wait()?, bytes))
    }

    /// A batch that lacks memory is tried again with the device to itself, and nothing left there by earlier ones.
    fn run(&self, input: &mut Input<T>, pieces: &Pieces<T>) -> Result<(Vec<T>, usize), DeviceFault> {
        let beside_others = self.gpu.batches.read();
        let first = self.attempt(input, pieces);
        drop(beside_others);
        if !matches!(first, Err(DeviceFault::OutOfMemory)) {
            return first;
        }
        let _alone = self.gpu.batches.write();
        self.gpu.forget();
        self.attempt(input, pieces)
    }
}

impl<T: Real> Potential for Executor<T> {
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        let (atoms, start) = (batch.iter().map(|system| system.structure.atoms()).sum(), Instant::now());
        let edges: usize = batch.iter().map(|system| system.neighbours.edges()).sum();
        let largest = (bucket(atoms) * self.row_bytes).max(bucket(edges) * Input::<T>::EDGE_BYTES);
        if largest > self.gpu.device.largest_buffer() {
            return Err(DeviceError::OutOfMemory);
        }
        let mut counts =
            batch.iter().flat_map(|system| (0..system.structure.atoms()).map(|atom| system.neighbours.of(atom).len()));
        if let Some(neighbours) = counts.find(|&count| count > self.max_neighbours) {
            return Err(DeviceError::TooDense { neighbours, limit: self.max_neighbours });
        }
        let (tables, mut team, mut rows) = (lock(&self.tables).clone(), Team::default(), Rows::<T>::default());
        team.resize(threads.min(tiles::work(atoms, edges) / tiles::TILE_WORK).max(1));
        rows.arrange((&self.program, &tables.domain), batch, (&team, tiles::TILE_WORK));
        let mut pieces = Pieces::new(&tables, &rows.places);
        let mut input = pack(batch, &rows, &mut pieces);
        let packing = start.elapsed().as_secs_f64();
        if Table::too_large(tables.layers.iter()) {
            *lock(&self.tables) = Arc::new(Tables::new(&self.program, &self.layers));
        }

        let (results, bytes) = self.run(&mut input, &pieces).map_err(error)?;
        let (device, edge_slots) = (self.gpu.address, input.edge_slots());
        tracing::debug!(%device, atoms, rows = input.rows(), edges, edge_slots, bytes, packing, "ran a batch");
        let predictions = batch.iter().zip(&rows.of_atoms).map(|(system, rows)| {
            reduce::prediction(&self.program, system, |atom, sums| {
                let own = &results[rows[atom] as usize * self.results.stride..];
                sums.add_atom(|index| own[index].as_f64());
                std::array::from_fn(|column| own[Forces::CHANNELS + column].as_f64())
            })
        });
        Ok(predictions.collect())
    }

    fn release(&self) {
        // A device that has failed says so at the next batch.
        drop(self.gpu.device.session(|session| {
            lock(&self.gpu.shared).arena = None;
            session.free_unused()
        }));
        mlipd_fused::cpu::return_free_memory();
    }
}

fn pack<T: Real>(batch: &[System], rows: &Rows<T>, pieces: &mut Pieces<T>) -> Input<T> {
    let (geometry, members) = (rows.geometry(), rows.members.iter());
    let kinds: Vec<_> = members.map(|member| [member.kind.head, member.kind.element]).collect();
    let conditions: Vec<_> = (0..kinds.len()).map(|row| rows.conditions(row).map(T::from_f64)).collect();
    let edges = rows.places.iter().enumerate().map(|(edge, place)| {
        let (piece, fraction, rate) = pieces.locate(place);
        let (neighbour, direction, length) =
            (geometry.neighbours[edge], geometry.directions[edge], geometry.lengths[edge]);
        Edge { neighbour, direction, length, piece, fraction, rate }
    });
    // The order of the rows depends on the rest of the batch, which that of a sum must not.
    let order = batch
        .iter()
        .zip(&rows.of_atoms)
        .flat_map(|(system, rows)| system.neighbours.spatial_order().iter().map(|&atom| rows[atom as usize] as usize));
    Input::new((&kinds, &conditions), geometry.offsets, edges, order)
}
