//! The sums of DFT-D3 (Grimme, Antony, Ehrlich and Krieg, J. Chem. Phys. 132, 154104, 2010), in any one set of units.
//!
//! Each kernel takes one point, the origin, and [tiles](Tile) of points of one element, which are the lanes. It
//! returns the origin's share of their pairs, and adds the points' shares to their sums. Slopes are by the square of a
//! distance. The plain path is the same code with one lane.

mod coordination;
mod lanes;
mod pairs;
mod triples;

use std::ops::AddAssign;

pub use self::coordination::{count, count_gradient};
pub use self::pairs::{Damping, pairs};
pub use self::triples::{Fan, Side, close};

/// The points of a tile, which fill the widest register.
pub const WIDTH: usize = 8;

/// The most reference systems that an element has.
pub const REFERENCES: usize = 5;

/// The weights of an element's references sum to 1, so the first is left out.
const WEIGHTS: usize = REFERENCES - 1;

/// For C₆, a point has each of those weights, followed by its derivative by the coordination number.
pub const VALUES: usize = 2 * WEIGHTS;

/// The most tiles of a [`Run`]. They stay in the cache from one origin to the next.
pub const RUN: usize = 32;

/// A number for each point of a tile.
pub type Row = [f64; WIDTH];

/// Some points, with `N` values for each. Those that only fill it lie beyond the cutoff.
#[derive(Debug, Clone, Copy)]
#[repr(align(64))]
#[allow(missing_docs)]
pub struct Tile<const N: usize> {
    pub coordinates: [Row; 3],
    pub values: [Row; N],
}

/// The other ends of an origin's pairs.
pub struct Run<'a, const N: usize, T> {
    /// No more than [`RUN`].
    pub tiles: &'a [Tile<N>],
    /// Their shares are added to these, which are at least as many.
    pub sums: &'a mut [T],
    /// Whether those include the virial.
    pub virials: bool,
    /// Any.
    pub scratch: &'a mut Scratch,
}

/// Rows that pass from one step of a kernel to the next. One long chain of steps would leave the processor idle.
#[derive(Default)]
#[repr(align(64))]
pub struct Scratch {
    /// For each tile within reach. The first row starts as the squares of the distances.
    rows: [[Row; 4]; RUN],
    /// Which tiles those are.
    tiles: [usize; RUN],
}

/// Which pairs count, and by how much.
#[derive(Debug, Clone, Copy)]
pub struct Cutoff {
    /// The squares of the distances that count are from this on, which leaves out a point with itself.
    pub least: f64,
    /// They are below this.
    pub limit: f64,
    /// Without one, they count in full.
    pub switch: Option<Switch>,
}

/// The factor x³ (10 − 15 x + 6 x²), with x = (end − r) / width up to 1. Its first two derivatives are continuous.
#[derive(Debug, Clone, Copy)]
pub struct Switch {
    /// No pair that counts is as long.
    pub end: f64,
    /// It is positive.
    pub width: f64,
    /// Whether its own slope is part of the forces. If not, it only fades them.
    pub exerts: bool,
}

/// C₆ of an origin with an element: a constant, plus a factor times each of the other point's weights.
#[derive(Debug, Clone, Copy)]
pub struct Coefficient {
    /// How many weights the element has.
    pub weights: usize,
    /// The constant, and then the factors.
    pub terms: [f64; REFERENCES],
    /// Their derivatives by the origin's coordination number.
    pub slopes: [f64; REFERENCES],
}

/// A point's share of some terms of the energy.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sums {
    /// Its part of their energy.
    pub energy: f64,
    /// The derivative of their whole energy by its coordination number.
    pub by_count: f64,
    /// Their force on it.
    pub force: [f64; 3],
    /// Its half of each pair's dE/dε, as xx yy zz yz xz xy.
    pub virial: [f64; 6],
}

impl AddAssign for Sums {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.energy += other.energy;
        self.by_count += other.by_count;
        self.force.iter_mut().zip(other.force).for_each(|(sum, term)| *sum += term);
        self.virial.iter_mut().zip(other.virial).for_each(|(sum, term)| *sum += term);
    }
}

/// [`Sums`] for the points of a tile.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub struct TileSums {
    energy: Row,
    by_count: Row,
    /// Half of it.
    force: [Row; 3],
    virial: [Row; 6],
}

impl TileSums {
    /// Those of one point.
    #[inline]
    pub fn of(&self, lane: usize) -> Sums {
        let (force, virial) =
            (self.force.each_ref().map(|row| 2.0 * row[lane]), self.virial.each_ref().map(|row| row[lane]));
        Sums { energy: self.energy[lane], by_count: self.by_count[lane], force, virial }
    }
}
