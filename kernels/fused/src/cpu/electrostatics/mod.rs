//! Potentials of point charges, in float64 and without Coulomb's constant: over pairs, over waves, and through a mesh.

mod influence;
mod pairs;
mod screened;
mod splines;
mod waves;

pub use self::influence::{Influence, Line};
pub use self::pairs::{Field, Sources, bare};
pub use self::screened::{Nearby, Screened, Shift};
pub use self::splines::{Mesh, ORDERS, Site};
pub use self::waves::{Row, Tile};

/// The most lanes of a register.
pub const LANES: usize = 8;

/// The pairs of axes in Voigt's order.
pub const VOIGT: [[usize; 2]; 6] = [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]];

/// A potential, and then its derivatives by three fractional coordinates.
pub type Sample = [f64; 4];
