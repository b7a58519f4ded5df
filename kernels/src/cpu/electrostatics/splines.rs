//! Cardinal B-splines between atoms and a periodic mesh (Essmann et al., J. Chem. Phys. 103, 8577, 1995).

use std::ops::RangeInclusive;

use pulp::{Scalar, Simd};

use super::Sample;
use crate::cpu::InstructionSet;
use crate::cpu::simd::{Kernel, Loop};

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

/// Runs a kernel that is compiled for an order and its [width](Mesh::width).
macro_rules! for_order {
    ($mesh:expr, $isa:expr, $kernel:ident $fields:tt) => {
        for_order!($mesh, $isa, $kernel $fields, 3 4, 4 4, 5 8, 6 8, 7 8, 8 8, 9 12, 10 12, 11 12, 12 12)
    };
    ($mesh:expr, $isa:expr, $kernel:ident $fields:tt, $($order:literal $width:literal),*) => {
        match $mesh.order {
            $($order => $isa.run($kernel::<$order, $width> $fields),)*
            _ => unreachable!("the order is one of ORDERS"),
        }
    };
}

impl Mesh {
    /// The order, rounded up to whole registers.
    #[inline(always)]
    pub fn width(&self) -> usize {
        self.order.next_multiple_of(4)
    }

    /// The length of a row in memory.
    #[inline(always)]
    pub fn row(&self) -> usize {
        self.sizes[2] + self.width()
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
    let [mut values, mut slopes] = [[[0.0; 4]; ORDER]; 2];
    values[0] = [1.0; 4];
    for degree in 1..ORDER {
        let (inverse, mut before) = (1.0 / degree as f64, [0.0; 4]);
        for point in 0..degree + 1 {
            let (here, rise) = (values[point], (degree - point) as f64);
            for axis in 0..4 {
                let slope = before[axis] - here[axis];
                values[point][axis] = here[axis] + (here[axis] * inverse + (offset[axis] + rise) * inverse * slope);
                slopes[point][axis] = slope;
            }
            before = here;
        }
    }
    [values, slopes]
}

struct Weigh<'a, const ORDER: usize, const WIDTH: usize> {
    sites: &'a [Site],
    weights: &'a mut [f64],
}

impl<const ORDER: usize, const WIDTH: usize> Kernel for Weigh<'_, ORDER, WIDTH> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        for (site, weights) in self.sites.iter().zip(self.weights.as_chunks_mut::<WIDTH>().0.as_chunks_mut::<3>().0) {
            let [values, _] = splines::<ORDER>(site);
            for (axis, weights) in weights.iter_mut().enumerate() {
                *weights = [0.0; WIDTH];
                weights.iter_mut().zip(&values).for_each(|(weight, value)| *weight = value[axis]);
            }
        }
    }
}

struct Interpolate<'a, const ORDER: usize, const WIDTH: usize> {
    mesh: Mesh,
    values: &'a [f64],
    sites: &'a [Site],
    samples: &'a mut [Sample],
}

impl<const ORDER: usize, const WIDTH: usize> Kernel for Interpolate<'_, ORDER, WIDTH> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        let Self { mesh, values, sites, samples } = self;
        let (stride, size) = (mesh.row(), mesh.plane());
        for (site, sample) in sites.iter().zip(samples) {
            let [weights, slopes] = splines::<ORDER>(site);
            // For each column: the value, and its derivatives along the first two axes.
            let (mut sums, mut start) = ([[0.0; WIDTH]; 3], site.corner[0] as usize * size);
            for (weight, slope) in weights.iter().zip(&slopes) {
                let (plane, [mut level, mut rise]) = (&values[start..start + size], [[0.0; WIDTH]; 2]);
                let mut at = site.corner[1] as usize * stride + site.corner[2] as usize;
                for (weight, slope) in weights.iter().zip(&slopes) {
                    for (column, value) in plane[at..at + WIDTH].iter().enumerate() {
                        level[column] += weight[1] * value;
                        rise[column] += slope[1] * value;
                    }
                    at = wrapped(at + stride, size);
                }
                for column in 0..WIDTH {
                    sums[0][column] += weight[0] * level[column];
                    sums[1][column] += slope[0] * level[column];
                    sums[2][column] += weight[0] * rise[column];
                }
                start = wrapped(start + size, values.len());
            }
            let mut total = [0.0; 4];
            for column in 0..ORDER {
                (0..3).for_each(|part| total[part] += weights[column][2] * sums[part][column]);
                total[3] += slopes[column][2] * sums[0][column];
            }
            (0..3).for_each(|axis| total[axis + 1] *= mesh.sizes[axis] as f64);
            *sample = total;
        }
    }
}
