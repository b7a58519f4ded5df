//! A neighbour list as users take it: indices, shifts and distances.

use super::lattice::Lattice;
use super::{NeighbourError, NeighbourList, estimate_edges};
use crate::Structure;
use crate::vector::{cross, determinant, dot, norm, scale, subtract};

/// Atoms in a Å³, of which diamond has 0.18.
const DENSE: f64 = 0.25;

/// Which pairs a graph holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GraphSettings {
    /// Those closer than this.
    pub cutoff: f64,
    /// And of those, each atom's nearest.
    pub max_neighbours: usize,
}

/// Ordered pairs, by centre and then by distance.
///
/// The vector of a pair is `positions[neighbour] − positions[centre] + shift · cell`.
#[derive(Debug, Clone, PartialEq, Default)]
#[allow(missing_docs)]
pub struct Graph {
    pub centres: Vec<u32>,
    pub neighbours: Vec<u32>,
    pub shifts: Vec<[i64; 3]>,
    pub distances: Vec<f64>,
}

impl GraphSettings {
    /// A bound on the pairs within the cutoff that all but absurd structures keep, and that is at most `limit`.
    pub fn bound(&self, structure: &Structure, limit: usize) -> Result<usize, NeighbourError> {
        let (atoms, estimate) = (structure.atoms(), estimate_edges(structure, self.cutoff, limit)?);
        let dense = 64 + (DENSE * 4.0 / 3.0 * std::f64::consts::PI * self.cutoff.powi(3)).min(1e6) as usize;
        let each = if structure.cell().periodic().contains(&true) { dense } else { dense.min(atoms - 1) };
        Ok((atoms * each).max(4 * estimate).min(limit))
    }

    /// It gives up once it has found more than `max_edges` within the cutoff.
    pub fn build(&self, structure: &Structure, max_edges: usize) -> Result<Graph, NeighbourError> {
        let list = NeighbourList::new(structure, self.cutoff, max_edges)?;
        let (cell, lattice) = (structure.cell(), Lattice::new(structure.cell()));
        // The caller's periodic vectors, completed by the lattice's normals.
        let mut normals = lattice.vectors.into_iter().skip(lattice.dimensions);
        let basis = [0, 1, 2]
            .map(|axis| (!cell.periodic()[axis]).then(|| normals.next()).flatten().unwrap_or(cell.vectors()[axis]));
        let dual = [0, 1, 2].map(|a| scale(cross(basis[(a + 1) % 3], basis[(a + 2) % 3]), determinant(&basis).recip()));
        let (positions, mut graph, mut pairs) = (structure.positions(), Graph::default(), Vec::new());
        for centre in 0..structure.atoms() {
            pairs.extend(list.of(centre).iter().map(|other| {
                let translation = subtract(other.vector, subtract(positions[other.atom as usize], positions[centre]));
                (norm(other.vector), other.atom, dual.map(|row| dot(row, translation).round() as i64))
            }));
            pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then((a.1, a.2).cmp(&(b.1, b.2))));
            for (distance, neighbour, shift) in pairs.drain(..).take(self.max_neighbours) {
                graph.centres.push(centre as u32);
                graph.neighbours.push(neighbour);
                graph.shifts.push(shift);
                graph.distances.push(distance);
            }
        }
        Ok(graph)
    }
}
