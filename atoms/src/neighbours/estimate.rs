//! The edges of a structure, from its mean density.

use std::f64::consts::PI;

use super::lattice::Lattice;
use super::{MAX_NEIGHBOURS, NeighbourError};
use crate::Structure;
use crate::vector::{determinant, dot, norm};

/// A structure is refused unseen only if its estimate is this many times a limit. The search decides the others.
const DOUBT: f64 = 2.0;

/// About how many edges a structure has, or why no search is needed to refuse it. It allocates nothing for an atom.
///
/// The figure is close for uniform matter, and too low where there is vacuum.
pub fn estimate_edges(structure: &Structure, cutoff: f64, max_edges: usize) -> Result<usize, NeighbourError> {
    let (lattice, atoms) = (Lattice::new(structure.cell()), structure.atoms() as f64);
    check_own_images(&lattice, cutoff)?;
    let neighbours = mean_neighbours(structure, &lattice, cutoff);
    if neighbours > DOUBT * MAX_NEIGHBOURS as f64 {
        return Err(NeighbourError::TooDense { cutoff });
    }
    // In a sparse lattice the sphere can hold far fewer atoms than its volume suggests.
    const SPARSE: f64 = 16.0;
    if atoms * (neighbours - SPARSE) > DOUBT * max_edges as f64 {
        return Err(NeighbourError::TooManyEdges { limit: max_edges, cutoff });
    }
    Ok((atoms * neighbours) as usize)
}

/// About how many atoms and images an atom has within a finite cutoff. It is too low where there is vacuum.
pub fn mean_neighbours(structure: &Structure, lattice: &Lattice, cutoff: f64) -> f64 {
    let extent = |axis: usize| {
        let heights = structure.positions().iter().map(|&position| dot(lattice.vectors[axis], position));
        let (low, high) = heights.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
        high - low + 2.0 * cutoff
    };
    let volume = determinant(&lattice.vectors).abs() * (lattice.dimensions..3).map(extent).product::<f64>();
    (structure.atoms() as f64 / volume * 4.0 / 3.0 * PI * cutoff.powi(3) - 1.0).max(0.0)
}

/// The images inside this octahedron lie within the cutoff, however few the atoms.
pub(super) fn check_own_images(lattice: &Lattice, cutoff: f64) -> Result<(), NeighbourError> {
    let images: f64 = (0..lattice.dimensions)
        .map(|axis| (2.0 * cutoff / norm(lattice.vectors[axis])).max(1.0) / (axis + 1) as f64)
        .product();
    if images > DOUBT * MAX_NEIGHBOURS as f64 || images.is_nan() {
        return Err(NeighbourError::TooDense { cutoff });
    }
    Ok(())
}
