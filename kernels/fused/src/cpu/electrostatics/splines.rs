//! Cardinal B-splines between atoms and a periodic mesh (Essmann et al., J. Chem. Phys. 103, 8577, 1995).

use std::ops::RangeInclusive;

use pulp::{Scalar, Simd};

use super::{LANES, Sample};
use crate::cpu::InstructionSet;
use crate::cpu::simd::{Kernel, Loop, Vector};

/// The numbers of points along an axis that an atom can touch. With fewer, forces jump.
pub const ORDERS: RangeInclusive<usize> = 3..=12;

/// Values in `[plane][row][column]`. A row goes on past its end, with the columns that it starts with.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Mesh {
    pub sizes: [usize; 3],
    pub order: usize,
}

/// A charge on a mesh.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Site {
    /// The first point that it touches.
    pub corner: [u32; 3],
    /// How far it has moved towards the next corner, from 0 to 1.
    pub offset: [f64; 3],
    pub charge: f64,
}

/// Runs a kernel that is compiled for each order.
macro_rules! for_order {
    ($mesh:expr, $isa:expr, $kernel:ident $fields:tt) => {
        for_order!($mesh, $isa, $kernel $fields, 3 4 5 6 7 8 9 10 11 12)
    };
    ($mesh:expr, $isa:expr, $kernel:ident $fields:tt, $($order:literal)*) => {
        match $mesh.order {
            $($order => $isa.run($kernel::<$order> $fields),)*
            _ => unreachable!("the order is one of ORDERS"),
        }
    };
}

impl Mesh {
    /// The order, rounded up to whole registers of four lanes.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.order.next_multiple_of(4)
    }

    /// The length of a row in memory.
    #[inline(always)]
    pub fn row(&self) -> usize {
        self.sizes[2] + self.order.next_multiple_of(LANES)
    }

    /// That of a plane.
    #[inline(always)]
    pub fn plane(&self) -> usize {
        self.sizes[1] * self.row()
    }

    /// Of a charge with fractional coordinates from 0 to 1.
    pub fn site(&self, fractions: [f64; 3], charge: f64) -> Site {
        let scaled = [0, 1, 2].map(|axis| fractions[axis] * self.sizes[axis] as f64);
        let corner = [0, 1, 2].map(|axis| (scaled[axis] as u32).min(self.sizes[axis] as u32 - 1));
        Site { corner, offset: [0, 1, 2].map(|axis| scaled[axis] - f64::from(corner[axis])), charge }
    }

    /// Writes each site's weights, as `[axis][width]`.
    pub fn weigh(&self, isa: InstructionSet, sites: &[Site], weights: &mut [f64]) {
        assert_eq!(weights.len(), 3 * self.width() * sites.len());
        for_order!(self, isa, Weigh { sites, weights });
    }

    /// Adds charges to a plane that lies `depth` planes past their corners.
    pub fn spread(&self, isa: InstructionSet, (sites, weights): (&[Site], &[f64]), depth: usize, plane: &mut [f64]) {
        assert!(weights.len() == 3 * self.width() * sites.len() && plane.len() == self.plane());
        match self.width() {
            4 => self.spread_rows::<4>(isa, (sites, weights), depth, plane),
            8 => self.spread_rows::<8>(isa, (sites, weights), depth, plane),
            _ => self.spread_rows::<12>(isa, (sites, weights), depth, plane),
        }
    }

    fn spread_rows<const WIDTH: usize>(
        self,
        isa: InstructionSet,
        (sites, weights): (&[Site], &[f64]),
        depth: usize,
        plane: &mut [f64],
    ) {
        let weights = weights.as_chunks::<WIDTH>().0.as_chunks::<3>().0;
        isa.run(Loop(
            #[inline(always)]
            move || {
                let (stride, plane) = (self.row(), &mut *plane);
                for (site, [first, second, third]) in sites.iter().zip(weights) {
                    let (charge, mut columns) = (site.charge * first[depth], *third);
                    columns.iter_mut().for_each(|weight| *weight *= charge);
                    let mut at = site.corner[1] as usize * stride + site.corner[2] as usize;
                    for &weight in &second[..self.order] {
                        plane[at..at + WIDTH].iter_mut().zip(columns).for_each(|(sum, term)| *sum += weight * term);
                        at = wrapped(at + stride, plane.len());
                    }
                }
            },
        ));
    }

    /// Interpolates the values at each site.
    pub fn sample(&self, isa: InstructionSet, values: &[f64], sites: &[Site], samples: &mut [Sample]) {
        assert!(values.len() == self.sizes[0] * self.plane() && samples.len() == sites.len());
        for_order!(self, isa, Interpolate { mesh: *self, values, sites, samples });
    }
}

#[inline(always)]
fn wrapped(at: usize, length: usize) -> usize {
    if at >= length { at - length } else { at }
}

/// The weights of the points and their derivatives, each as `[point][axis]` with a fourth axis to fill a register.
#[inline(always)]
fn splines<const ORDER: usize>(site: &Site) -> [[[f64; 4]; ORDER]; 2] {
    let offset = [site.offset[0], site.offset[1], site.offset[2], 0.0];
    let [mut values, mut slopes] = [[[0f64; 4]; ORDER]; 2];
    values[0] = [1.0; 4];
    for degree in 1..ORDER {
        let (inverse, mut before) = (1.0 / degree as f64, [0.0; 4]);
        for point in 0..degree + 1 {
            let (here, rise) = (values[point], (degree - point) as f64);
            for axis in 0..4 {
                let slope = before[axis] - here[axis];
                values[point][axis] = here[axis].mul_add(1.0 + inverse, (offset[axis] + rise) * inverse * slope);
                slopes[point][axis] = slope;
            }
            before = here;
        }
    }
    [values, slopes]
}

struct Weigh<'a, const ORDER: usize> {
    sites: &'a [Site],
    weights: &'a mut [f64],
}

impl<const ORDER: usize> Kernel for Weigh<'_, ORDER> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        let width = ORDER.next_multiple_of(4);
        for (site, weights) in self.sites.iter().zip(self.weights.chunks_exact_mut(3 * width)) {
            let [values, _] = splines::<ORDER>(site);
            for axis in 0..3 {
                for point in 0..width {
                    weights[axis * width + point] = if point < ORDER { values[point][axis] } else { 0.0 };
                }
            }
        }
    }
}

struct Interpolate<'a, const ORDER: usize> {
    mesh: Mesh,
    values: &'a [f64],
    sites: &'a [Site],
    samples: &'a mut [Sample],
}

impl<const ORDER: usize> Kernel for Interpolate<'_, ORDER> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Self { mesh, values, sites, samples } = self;
        let (stride, size, zero) = (mesh.row(), mesh.plane(), Vector::<S, f64>::zero(simd));
        let (lanes, registers) = (Vector::<S, f64>::LANES, ORDER.div_ceil(Vector::<S, f64>::LANES));
        for (site, sample) in sites.iter().zip(samples) {
            let [weights, slopes] = splines::<ORDER>(site);
            let mut rows = [site.corner[1] as usize * stride + site.corner[2] as usize; ORDER];
            (1..ORDER).for_each(|row| rows[row] = wrapped(rows[row - 1] + stride, size));
            // For each column: the value, and its derivatives along the first two axes.
            let (mut sums, mut start) = ([[zero; ORDER]; 3], site.corner[0] as usize * size);
            for (weight, slope) in weights.iter().zip(&slopes) {
                let (plane, [mut level, mut rise]) = (&values[start..start + size], [[zero; ORDER]; 2]);
                for ((weight, slope), &at) in weights.iter().zip(&slopes).zip(&rows) {
                    let row = &plane[at..at + registers * lanes];
                    for register in 0..registers {
                        let value = Vector::read(simd, &row[register * lanes..]);
                        level[register] = value.mul_add(zero.constant(weight[1]), level[register]);
                        rise[register] = value.mul_add(zero.constant(slope[1]), rise[register]);
                    }
                }
                for register in 0..registers {
                    sums[0][register] = level[register].mul_add(zero.constant(weight[0]), sums[0][register]);
                    sums[1][register] = level[register].mul_add(zero.constant(slope[0]), sums[1][register]);
                    sums[2][register] = rise[register].mul_add(zero.constant(weight[0]), sums[2][register]);
                }
                start = wrapped(start + size, values.len());
            }
            let (mut total, mut columns) = ([0.0; 4], [[0.0; ORDERS.end().next_multiple_of(LANES)]; 3]);
            for register in 0..registers {
                for (sums, columns) in sums.iter().zip(&mut columns) {
                    sums[register].write(&mut columns[register * lanes..]);
                }
            }
            for column in 0..ORDER {
                (0..3).for_each(|part| total[part] += weights[column][2] * columns[part][column]);
                total[3] += slopes[column][2] * columns[0][column];
            }
            (0..3).for_each(|axis| total[axis + 1] *= mesh.sizes[axis] as f64);
            *sample = total;
        }
    }
}
