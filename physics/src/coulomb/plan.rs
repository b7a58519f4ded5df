//! Choosing the settings of Ewald's split that a caller leaves free, for the least time at an accuracy.
//!
//! Each comes from a ladder, so that a tiny change of the cell or of a charge seldom changes any.

use std::f64::consts::TAU;

use mlipd_atoms::Lattice;
use mlipd_atoms::vector::{determinant, norm, scale};
use mlipd_fused::cpu::electrostatics::Mesh;

use super::cell::{Frame, round_up, rung, steady_basis};
use super::error::Matter;
use super::slab::Slab;
use super::{Method, Settings, ewald, fourier, pairs, pme};
use crate::terms::{Input, TermError};

pub(super) const DEFAULT_ACCURACY: f64 = 1e-6;

/// Fixed settings may make a sum so many times slower, and this much longer, before it gives up the default accuracy.
const SLOWER: f64 = 30.0;
const SLIGHT_NANOSECONDS: f64 = 2e7;

/// It is given up by factors of ten, while it is finer than this.
const COARSEST: f64 = 5e-3;

/// For second derivatives, whose error is some hundred times that of the forces, per Å.
const DIFFERENCED_ACCURACY: f64 = 1e-9;

/// Of α and of the cutoff, for each factor of two.
const RUNGS: f64 = 32.0;

/// The orders that are tried. An odd one takes nearly as long as the next.
const EVEN_ORDERS: [usize; 5] = [4, 6, 8, 10, 12];

/// The side of a cube with the volume of a unit sphere.
const SPHERE_SIDE: f64 = 1.612;

/// Whatever a server allows. Indices then fit in 32 bits.
const MAX_BYTES: f64 = 6e10;

/// How one structure is summed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Plan {
    pub alpha: f64,
    pub cutoff: f64,
    pub smooth: Smooth,
    /// Its longest vector is the first.
    pub frame: Frame,
    pub slab: Option<Slab>,
    /// A cautious estimate, on the scale of `accuracy`.
    pub error: f64,
    nanoseconds: f64,
}

/// The sum over waves, and what it takes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Smooth {
    pub waves: Waves,
    pub nanoseconds: f64,
    pub bytes: f64,
    error: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Waves {
    /// Ewald's: all up to a length, in 1/Å.
    Sphere { radius: f64 },
    /// Those of a mesh, with indices up to ±`limits`.
    Mesh { mesh: Mesh, limits: [usize; 3] },
}

struct Problem<'a> {
    method: Method,
    settings: &'a Settings,
    accuracy: f64,
    atoms: f64,
    /// The mean distance between them.
    spacing: f64,
    matter: Matter,
    lattice: Lattice,
    /// The cell's vectors. A slab's third is its unit normal.
    basis: [[f64; 3]; 3],
    /// The caller's mesh, along those.
    mesh: Option<[u32; 3]>,
    order: Option<usize>,
    slab: Option<Slab>,
}

impl Plan {
    /// For a structure with two or three periodic axes.
    pub fn new(method: Method, settings: &Settings, input: &Input) -> Result<Self, TermError> {
        let mut problem = Problem::new(method, settings, input)?;
        let mut plan = problem.solve();
        if settings.accuracy.is_none() && *settings != Settings::default() {
            // A coarse mesh or a low order can reach the default accuracy only at a vast cost, which no one has asked for.
            let free = Problem::new(method, &Settings::default(), input)?.solve().nanoseconds;
            while plan.nanoseconds > SLOWER * free + SLIGHT_NANOSECONDS && problem.accuracy < COARSEST {
                problem.accuracy *= 10.0;
                plan = problem.solve();
            }
        }
        if let Some(accuracy) = settings.accuracy.filter(|&accuracy| plan.error > accuracy) {
            return Err(TermError::Invalid(format!(
                "the Coulomb term's fixed settings reach an accuracy of about {:.1e} for this structure, and not the \
                 {accuracy:e} asked for; leave out `accuracy`, or some of `cutoff`, `alpha` and the mesh",
                plan.error
            )));
        }
        if plan.smooth.bytes > MAX_BYTES {
            return Err(TermError::TooLarge(format!(
                "the Coulomb term's waves would take about {:.1e} MB for this structure; leave `cutoff`, `alpha` and \
                 the mesh to be chosen, ask for less accuracy, or check that positions and cell are in Å",
                plan.smooth.bytes / 1e6
            )));
        }
        Ok(plan)
    }
}

impl<'a> Problem<'a> {
    fn new(method: Method, settings: &'a Settings, input: &Input) -> Result<Self, TermError> {
        let (cell, atoms) = (input.structure.cell(), input.structure.atoms() as f64);
        let lattice = Lattice::new(cell);
        let slab = (lattice.dimensions == 2).then(|| Slab::new(&lattice, input)).transpose()?;
        let mut axes = [0, 1, 2];
        axes.sort_by_key(|&axis| !cell.periodic()[axis]);
        let own = axes.map(|axis| if cell.periodic()[axis] { cell.vectors()[axis] } else { lattice.vectors[2] });
        let basis = if settings.mesh.is_some() { own } else { steady_basis(cell, &lattice) };
        let spacing = |count: f64| match slab {
            Some(slab) => (slab.area * slab.thickness / count).cbrt().max((slab.area / count).sqrt()),
            None => (determinant(&lattice.vectors).abs() / count).cbrt(),
        };
        let (matter, spacing) = (Matter::new(input.charges, spacing), spacing(atoms));
        let accuracy = settings.accuracy.unwrap_or(DEFAULT_ACCURACY);
        let accuracy = if input.differenced { accuracy.min(DIFFERENCED_ACCURACY) } else { accuracy };
        let mesh = settings.mesh.map(|mesh| axes.map(|axis| mesh[axis]));
        // A low order would need a vast mesh for second derivatives.
        let order = settings.spline_order.filter(|_| !input.differenced).map(|order| order as usize);
        Ok(Self { method, settings, accuracy, atoms, spacing, matter, lattice, basis, mesh, order, slab })
    }

    /// Plans that meet the accuracy go by their time, and before the others, which go by their error.
    fn rank(&self, error: f64, nanoseconds: f64) -> (f64, f64) {
        (error.max(self.accuracy), nanoseconds)
    }

    /// Walks along α's ladder while that is better, in ever shorter steps.
    fn solve(&self) -> Plan {
        /// It bounds the walk where no α helps.
        const MAX_MOVES: usize = 32;
        let Settings { cutoff, alpha, mesh_spacing, .. } = *self.settings;
        if let Some(alpha) = alpha {
            return self.plan(alpha);
        }
        let mesh_spacing = mesh_spacing.or(self.mesh.map(|mesh| norm(self.basis[0]) / f64::from(mesh[0])));
        let (guess, steps): (f64, &[f64]) = match (cutoff, mesh_spacing) {
            (Some(cutoff), _) => (3.5 / cutoff, &[8.0, 4.0, 2.0, 1.0]),
            (_, Some(spacing)) => (0.25 / spacing, &[8.0, 4.0, 2.0, 1.0]),
            _ if self.method == Method::Ewald => (2.0 / (self.spacing * self.atoms.powf(1.0 / 6.0)), &[8.0]),
            _ => (1.0 / self.spacing, &[8.0, 4.0]),
        };
        let mut index = (guess.log2() * RUNGS / 8.0).round() * 8.0;
        let mut best = self.plan(rung(index, RUNGS));
        for &step in steps {
            for step in [step, -step] {
                let start = index;
                for _ in 0..MAX_MOVES {
                    let next = self.plan(rung(index + step, RUNGS));
                    if self.rank(next.error, next.nanoseconds) >= self.rank(best.error, best.nanoseconds) {
                        break;
                    }
                    (best, index) = (next, index + step);
                }
                if index != start {
                    break;
                }
            }
        }
        best
    }

    /// The error that a free part may have beside a fixed one.
    fn allowance(&self, fixed: f64) -> f64 {
        if fixed < self.accuracy { 0.99 * (self.accuracy - fixed) } else { 0.5 * self.accuracy }
    }

    fn plan(&self, alpha: f64) -> Plan {
        let tail = self.matter.pairs(alpha);
        let (mut vectors, mut axes) = (self.basis, [0, 1, 2]);
        if let Some(slab) = &self.slab {
            let slight = self.accuracy / 20.0;
            vectors[2] = scale(slab.normal, slab.height(tail.end(slight), slight));
        }
        let lengths = vectors.map(norm);
        axes.sort_by(|&a, &b| lengths[b].total_cmp(&lengths[a]));
        let mesh = self.mesh.map(|mesh| {
            let mut sizes = mesh.map(f64::from);
            // A slab's vacuum is not the caller's, so the mesh across it is no coarser than the one along it.
            if self.slab.is_some() {
                let spacing = (lengths[0] / sizes[0]).max(lengths[1] / sizes[1]);
                sizes[2] = sizes[2].max(fourier::quick_size(lengths[2] / spacing));
            }
            axes.map(|axis| sizes[axis])
        });
        let (frame, lengths) = (Frame::new(&axes.map(|axis| vectors[axis])), axes.map(|axis| lengths[axis]));
        // The smooth part gets the larger share, because it costs more to refine.
        let allowed = self.allowance(self.settings.cutoff.map_or(0.3 * self.accuracy, |cutoff| tail.error(cutoff)));
        let smooth = match self.method {
            Method::Ewald => self.sphere(alpha, lengths, allowed),
            _ => self.mesh(alpha, (&frame, lengths), mesh, allowed),
        };
        let cutoff = self.settings.cutoff.unwrap_or_else(|| round_up(tail.end(self.allowance(smooth.error)), RUNGS));
        let nanoseconds = smooth.nanoseconds + pairs::screened_nanoseconds(self.atoms, self.neighbours(cutoff));
        Plan { alpha, cutoff, smooth, frame, slab: self.slab, error: smooth.error + tail.error(cutoff), nanoseconds }
    }

    /// The quickest mesh within the `allowed` error, or else the best. `mesh_dimensions` is the caller's.
    fn mesh(&self, alpha: f64, (frame, lengths): (&Frame, [f64; 3]), mesh: Option<[f64; 3]>, allowed: f64) -> Smooth {
        let faces = self.matter.faces(alpha);
        let aliasing = self.matter.aliasing(alpha, lengths, frame.reciprocal.map(|row| 1.0 / norm(row)));
        let needed = lengths.map(|length| (faces.end(allowed / 8.0) * length / TAU).floor());
        let with_order = |order: usize| {
            let sizes = mesh.unwrap_or_else(|| match self.settings.mesh_spacing {
                // A length that is a multiple of the spacing keeps its mesh under a small strain.
                Some(spacing) => lengths.map(|length| fourier::quick_size(0.998_7 * length / spacing)),
                None => {
                    let spacing = aliasing.spacing(order, allowed * 7.0 / 8.0);
                    [0, 1, 2].map(|axis| fourier::quick_size((lengths[axis] / spacing).max(2.0 * needed[axis] + 1.0)))
                }
            });
            // The highest frequency of an even size has no sign, and so no wave vector.
            let limits = [0, 1, 2].map(|axis| needed[axis].min(((sizes[axis] - 1.0) / 2.0).floor()));
            let spacing = (0..3).map(|axis| lengths[axis] / sizes[axis]).fold(0.0, f64::max);
            let omitted = (0..3).map(|axis| TAU * (limits[axis] + 1.0) / lengths[axis]).fold(f64::MAX, f64::min);
            let [nanoseconds, bytes] = pme::cost(self.atoms, order, sizes, limits);
            let (mesh, limits) = (Mesh { sizes: sizes.map(|x| x as usize), order }, limits.map(|x| x as usize));
            let error = aliasing.error(order, spacing) + faces.error(omitted);
            Smooth { waves: Waves::Mesh { mesh, limits }, nanoseconds, bytes, error }
        };
        let better = |best: Smooth, next: Smooth| {
            let rank = |smooth: Smooth| (smooth.error.max(allowed), smooth.nanoseconds);
            if rank(next) < rank(best) { next } else { best }
        };
        match self.order {
            Some(order) => with_order(order),
            None => EVEN_ORDERS[1..].iter().map(|&order| with_order(order)).fold(with_order(EVEN_ORDERS[0]), better),
        }
    }

    fn sphere(&self, alpha: f64, lengths: [f64; 3], error: f64) -> Smooth {
        let radius = round_up(self.matter.sphere(alpha).end(error), RUNGS);
        let [nanoseconds, bytes] = ewald::cost(self.atoms, lengths.map(|length| radius * length / TAU));
        Smooth { waves: Waves::Sphere { radius }, nanoseconds, bytes, error: self.matter.sphere(alpha).error(radius) }
    }

    /// About how many images an atom has within a cutoff. In a thin cell most are its own.
    fn neighbours(&self, cutoff: f64) -> f64 {
        let side = SPHERE_SIDE * cutoff;
        let depth = self.slab.map_or(side, |slab| side.min(slab.thickness.max(self.spacing)));
        let own = (0..self.lattice.dimensions).map(|axis| (side / self.lattice.height(axis)).max(1.0));
        (side * side * depth / self.spacing.powi(3)).max(own.product())
    }
}
