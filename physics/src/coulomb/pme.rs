//! The smooth part on a mesh: smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577, 1995).
//!
//! Each wave is divided by the splines' own transform, a power of sinc, in place of Essmann's Euler factors. That is
//! close to the best influence for forces that are the energy's gradient (Ballenegger, Cerdà and Holm, J. Chem. Theory
//! Comput. 8, 936, 2012), and leaves the energy without a bias of first order.

use std::f64::consts::PI;
use std::sync::Mutex;

use mlipd_atoms::vector::combine;
use mlipd_fused::cpu::electrostatics::{Influence, Line, Mesh, Sample, Site};
use mlipd_fused::cpu::{Buffer, InstructionSet};

use super::fourier::{Fourier, Scratch, index, kept};
use super::split::{Charges, Solver};
use super::{accumulate, workers};
use crate::lock;
use crate::share::share;
use crate::terms::Context;

const SITES_A_TASK: usize = 256;
const LINES_A_TASK: usize = 16;

/// Memory that earlier calls have left, with its length, since fresh pages take as long as the transforms.
static SPARE: Mutex<Vec<(usize, Buffer<f64>)>> = Mutex::new(Vec::new());
const MAX_SPARE_BYTES: usize = 64 << 20;
const MAX_SPARE_BUFFERS: usize = 64;

/// Frees the meshes that are kept from call to call.
pub(crate) fn release() {
    lock(&SPARE).clear();
}

/// The nanoseconds and the bytes for a mesh whose indices up to ±`limits` are kept.
pub(super) fn cost(atoms: f64, order: usize, sizes: [f64; 3], limits: [f64; 3]) -> [f64; 2] {
    let (width, order) = (order.next_multiple_of(4) as f64, order as f64);
    let (rows, lines) = (sizes[0] * sizes[1], (2.0 * limits[1] + 1.0) * (limits[2] + 1.0));
    let splines = atoms * (80.0 + order * order * (1.5 + 0.4 * width));
    let transforms = rows * (100.0 + 4.0 * sizes[2] + 6.0 * (limits[2] + 1.0)) + lines * (60.0 + 10.0 * sizes[0]);
    // Plans, lines and the lists of pieces grow with a size; a thread's scratch is about a plane.
    let along = 1024.0 * sizes.iter().sum::<f64>();
    [splines + transforms, 8.0 * ((rows + 2.0 * sizes[1]) * (sizes[2] + width + 4.0) + 3.0 * width * atoms) + along]
}

pub(super) struct Pme<'a> {
    charges: &'a Charges<'a>,
    mesh: Mesh,
    limits: [usize; 3],
    isa: InstructionSet,
    /// In the order of their planes and rows.
    sites: Vec<Site>,
    /// The atom of each.
    atoms: Vec<u32>,
    /// Where each plane's sites start, and where the last end.
    starts: Vec<usize>,
    /// Its greatest length so far, and the mesh followed by the sites' weights.
    memory: (usize, Buffer<f64>),
    workers: Vec<Scratch>,
}

impl<'a> Pme<'a> {
    pub fn new(charges: &'a Charges<'a>, mesh: Mesh, limits: [usize; 3], context: &Context) -> Self {
        let (isa, count, [planes, rows, _]) = (context.isa, charges.values.len(), mesh.sizes);
        let site = |atom: usize| mesh.site(charges.fractions[atom], charges.values[atom]);
        let row = |site: Site| site.corner[0] as usize * rows + site.corner[1] as usize;
        let mut next = vec![0u32; planes * rows + 1];
        (0..count).for_each(|atom| next[row(site(atom)) + 1] += 1);
        (1..next.len()).for_each(|row| next[row] += next[row - 1]);
        let starts = next.iter().step_by(rows).map(|&start| start as usize).collect();
        let (mut sites, mut atoms) = (vec![Site::default(); count], vec![0; count]);
        for atom in 0..count {
            let place = &mut next[row(site(atom))];
            (sites[*place as usize], atoms[*place as usize]) = (site(atom), atom as u32);
            *place += 1;
        }

        let [nanoseconds, _] = cost(count as f64, mesh.order, mesh.sizes.map(|x| x as f64), limits.map(|x| x as f64));
        let mut workers = workers(context.threads, nanoseconds / 4.0);
        let (points, stride) = (planes * mesh.plane(), 3 * mesh.width());
        let mut memory = take(points + stride * count);
        let tasks = sites.chunks(SITES_A_TASK).zip(memory.1[points..].chunks_mut(stride * SITES_A_TASK));
        share(&mut workers, tasks, |_, (sites, weights)| mesh.weigh(isa, sites, weights));
        Self { charges, mesh, limits, isa, sites, atoms, starts, memory, workers }
    }

    /// Multiplies the transformed planes by the influence, and returns dE/dε.
    fn filter(&mut self, fourier: &Fourier, influence: Influence) -> [f64; 6] {
        let Self { charges: Charges { steps, .. }, mesh, limits, isa, .. } = *self;
        let wave = |axis: usize, place: usize| {
            let index = index(place, mesh.sizes[axis]);
            let angle = PI * index / mesh.sizes[axis] as f64;
            let weight = if place == 0 { 1.0 } else { (angle / angle.sin()).powi(2 * mesh.order as i32) };
            (index, if index.abs() <= limits[axis] as f64 { weight } else { 0.0 })
        };
        let (indices, weights): (Vec<_>, Vec<_>) = (0..mesh.sizes[0]).map(|place| wave(0, place)).unzip();
        let seconds: Vec<_> = kept(limits[1], mesh.sizes[1]).map(|place| wave(1, place)).collect();
        let thirds: Vec<_> = (0..=limits[2]).map(|place| wave(2, place)).collect();

        let planes = self.memory.1.chunks_exact_mut(mesh.plane()).take(mesh.sizes[0]);
        let mut planes: Vec<_> =
            planes.map(|plane| plane.as_chunks_mut().0[..fourier.amplitudes()].chunks_mut(LINES_A_TASK)).collect();
        let pieces = std::iter::from_fn(|| planes.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>());
        let mut virials = vec![[0.0; 6]; fourier.amplitudes().div_ceil(LINES_A_TASK)];
        share(&mut self.workers, pieces.zip(&mut virials).enumerate(), |scratch, (task, (mut pieces, virial))| {
            fourier.across(&mut pieces, scratch, |line, amplitudes| {
                let place = task * LINES_A_TASK + line;
                let (second, third) = (seconds[place % seconds.len()], thirds[place / seconds.len()]);
                let (origin, weight) = (combine([0.0, second.0, third.0], steps), second.1 * third.1);
                let line = Line { origin, step: steps[0], indices: &indices, weights: &weights, weight };
                // A wave with a positive third index stands for its opposite too.
                accumulate(virial, if third.0 > 0.0 { 2.0 } else { 1.0 }, influence.apply(isa, line, amplitudes));
            });
        });
        let mut total = [0.0; 6];
        virials.into_iter().for_each(|virial| accumulate(&mut total, 1.0, virial));
        total
    }
}

impl Solver for Pme<'_> {
    fn solve(&mut self, influence: Influence, samples: &mut [Sample]) -> [f64; 6] {
        let (mesh, isa, fourier) = (self.mesh, self.isa, Fourier::new(self.mesh, self.limits));
        let (planes, points, stride) = (mesh.sizes[0], mesh.sizes[0] * mesh.plane(), 3 * mesh.width());
        // Each plane gathers from the sites that touch it, so no two threads add to one point.
        let (values, weights) = self.memory.1.split_at_mut(points);
        share(&mut self.workers, values.chunks_exact_mut(mesh.plane()).enumerate(), |scratch, (place, plane)| {
            plane.fill(0.0);
            for depth in 0..mesh.order {
                let from = (place + planes - depth % planes) % planes;
                let (start, end) = (self.starts[from], self.starts[from + 1]);
                mesh.spread(isa, (&self.sites[start..end], &weights[stride * start..stride * end]), depth, plane);
            }
            fourier.forward(plane, scratch);
        });
        let virial = self.filter(&fourier, influence);
        let values = &mut self.memory.1[..points];
        share(&mut self.workers, values.chunks_mut(mesh.plane()), |scratch, plane| fourier.inverse(plane, scratch));
        let mut sorted = vec![Sample::default(); samples.len()];
        let tasks = self.sites.chunks(SITES_A_TASK).zip(sorted.chunks_mut(SITES_A_TASK));
        share(&mut self.workers, tasks, |_, (sites, samples)| mesh.sample(isa, values, sites, samples));
        self.atoms.iter().zip(sorted).for_each(|(&atom, sample)| samples[atom as usize] = sample);
        virial
    }
}

/// The least spare buffer that has room for a length, or else a new one.
fn take(length: usize) -> (usize, Buffer<f64>) {
    let mut spare = lock(&SPARE);
    let best = (0..spare.len()).filter(|&place| spare[place].0 >= length).min_by_key(|&place| spare[place].0);
    let (room, mut buffer) = best.map_or_else(|| (length, Buffer::default()), |place| spare.remove(place));
    drop(spare);
    buffer.reuse(length);
    (room, buffer)
}

impl Drop for Pme<'_> {
    fn drop(&mut self) {
        let fits = |length: usize| length * size_of::<f64>() <= MAX_SPARE_BYTES;
        if fits(self.memory.0) {
            let mut spare = lock(&SPARE);
            spare.push(std::mem::take(&mut self.memory));
            while spare.len() > MAX_SPARE_BUFFERS || !fits(spare.iter().map(|(room, _)| room).sum()) {
                spare.remove(0);
            }
        }
    }
}
