//! The cell that waves are summed in, and choices about it that a tiny strain leaves alone.

use mlipd_atoms::vector::{Vector, add, combine, cross, determinant, dot, norm, scale};
use mlipd_atoms::{Cell, Lattice};

/// A cell that is periodic along three axes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Frame {
    /// A row times a position is a fractional coordinate.
    pub reciprocal: [Vector; 3],
    pub volume: f64,
}

impl Frame {
    pub fn new(vectors: &[Vector; 3]) -> Self {
        let volume = determinant(vectors);
        let reciprocal = [0, 1, 2].map(|a| scale(cross(vectors[(a + 1) % 3], vectors[(a + 2) % 3]), 1.0 / volume));
        Self { reciprocal, volume: volume.abs() }
    }
}

/// Keeps the rungs of every ladder off the round numbers that structures are built from.
const OFFSET: f64 = 0.371_9;

/// A value of the ladder with so many rungs for each factor of two.
pub(super) fn rung(index: f64, rungs: f64) -> f64 {
    ((index + OFFSET) / rungs).exp2()
}

/// The least value of that ladder that is not below a positive number.
pub(super) fn round_up(value: f64, rungs: f64) -> f64 {
    rung((value.log2() * rungs - OFFSET).ceil(), rungs)
}

/// A reduced basis of the cell's `lattice`.
///
/// A hexagonal or centred lattice has several, and the least strain would choose among them and move the mesh. So
/// this is the one that is reduced once the cell is stretched by odd amounts.
pub(super) fn steady_basis(cell: &Cell, lattice: &Lattice) -> [Vector; 3] {
    const STRETCHES: [f64; 3] = [1.007_3, 1.019_1, 1.031_7];
    let stretch = |vector: Vector, axis: usize, factor: f64| {
        let unit = scale(cell.vectors()[axis], 1.0 / norm(cell.vectors()[axis]));
        add(vector, scale(unit, (factor - 1.0) * dot(unit, vector)))
    };
    let axes = || (0..3).filter(|&axis| cell.periodic()[axis]);
    let there = |vector: Vector| axes().fold(vector, |vector, axis| stretch(vector, axis, STRETCHES[axis]));
    let back = |vector: Vector| axes().rfold(vector, |vector, axis| stretch(vector, axis, 1.0 / STRETCHES[axis]));
    let mut basis = lattice.vectors;
    if let Ok(stretched) = Cell::new(cell.vectors().map(there), cell.periodic()) {
        let mut steps = [[0.0, 0.0, 1.0]; 3];
        for (steps, vector) in steps[..lattice.dimensions].iter_mut().zip(Lattice::new(&stretched).vectors) {
            *steps = lattice.reciprocal.map(|row| dot(row, back(vector)).round());
        }
        // Rounding can spoil the steps of a cell that is all but degenerate.
        if determinant(&steps).abs() == 1.0 {
            basis = steps.map(|steps| combine(steps, &lattice.vectors));
        }
    }
    basis
}
