//! A compact basis for a cell's periodic translations.
//!
//! A skewed cell and its reduced form have the same lattice, but the number of images that a search
//! must visit is bounded only for the reduced one.

use crate::Cell;
use crate::vector::{Vector, combine, cross, determinant, dot, norm, scale, subtract};

/// Three independent vectors: the reduced periodic ones, then unit vectors normal to them.
#[derive(Debug, Clone)]
pub struct Lattice {
    /// As rows.
    pub vectors: [Vector; 3],
    /// `dot(reciprocal[a], vectors[b])` is 1 if a = b and 0 otherwise.
    pub reciprocal: [Vector; 3],
    /// How many of the vectors are periodic.
    pub dimensions: usize,
}

impl Lattice {
    /// That of a cell.
    pub fn new(cell: &Cell) -> Self {
        let mut periodic: Vec<Vector> =
            (0..3).filter(|&axis| cell.periodic()[axis]).map(|axis| cell.vectors()[axis]).collect();
        reduce(&mut periodic);
        let unit = |v: Vector| scale(v, 1.0 / norm(v));
        let vectors = match periodic[..] {
            [a, b, c] => [a, b, c],
            [a, b] => [a, b, unit(cross(a, b))],
            [a] => {
                let other = if a[0].abs() < 0.5 * norm(a) { [1.0, 0.0, 0.0] } else { [0.0, 1.0, 0.0] };
                let b = unit(cross(a, other));
                [a, b, unit(cross(a, b))]
            }
            _ => [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]],
        };
        let volume = determinant(&vectors);
        let reciprocal = [0, 1, 2].map(|a| scale(cross(vectors[(a + 1) % 3], vectors[(a + 2) % 3]), 1.0 / volume));
        Self { vectors, reciprocal, dimensions: periodic.len() }
    }

    /// The distance between the two faces of the cell that an axis crosses.
    pub fn height(&self, axis: usize) -> f64 {
        1.0 / norm(self.reciprocal[axis])
    }

    /// The image of a position inside the cell, and its fractional coordinates.
    pub fn wrap(&self, position: Vector) -> (Vector, Vector) {
        let fractional = self.reciprocal.map(|row| dot(row, position));
        let image = [0, 1, 2].map(|axis| if axis < self.dimensions { fractional[axis].floor() } else { 0.0 });
        (subtract(position, combine(image, &self.vectors)), subtract(fractional, image))
    }
}

/// Greedy reduction (Nguyen and Stehlé, ACM Trans. Algorithms 5, 46, 2009): reduce the shorter vectors,
/// then take their lattice's nearest point off the longest, until it stays the longest.
fn reduce(basis: &mut [Vector]) {
    // Each round shortens a vector by a constant factor, so float64's range ends long before this does.
    const MAX_ROUNDS: usize = 200;
    if basis.len() < 2 {
        return;
    }
    for _ in 0..MAX_ROUNDS {
        basis.sort_by(|&a, &b| dot(a, a).total_cmp(&dot(b, b)));
        let (shorter, longest) = basis.split_at_mut(basis.len() - 1);
        reduce(shorter);
        // Rounding along the part of each vector that is normal to the earlier ones (Babai's nearest plane).
        for index in (0..shorter.len()).rev() {
            let along = shorter[index];
            let normal = match index {
                0 => along,
                _ => subtract(along, scale(shorter[0], dot(along, shorter[0]) / dot(shorter[0], shorter[0]))),
            };
            let steps = (dot(longest[0], normal) / dot(normal, normal)).round();
            longest[0] = subtract(longest[0], scale(along, steps));
        }
        if norm(longest[0]) >= 0.99 * norm(shorter[shorter.len() - 1]) {
            return;
        }
    }
}
