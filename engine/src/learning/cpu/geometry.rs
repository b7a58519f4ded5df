//! The rows of a shard, and what depends on its positions alone.

use std::collections::HashMap;
use std::ops::Range;

use mlipd_atoms::vector::{Vector, add, dot, norm, scale, subtract};
use mlipd_atoms::{Condition, System};
use mlipd_fused::cpu::Real;
use mlipd_fused::cpu::training::Edge;
use mlipd_models::program::Kind;

use super::shard::Context;
use super::tables::Table;
use super::tape::{Array, Rows, Step};
use crate::dual::Dual;
use crate::harmonics;
use crate::learning::Seeds;
use crate::per_kind::kind_of;
use crate::radial::basis;

/// Atoms are numbered through the systems. Their rows are sorted by kind, and their edges follow in their own order.
#[derive(Default)]
pub(super) struct Geometry<T> {
    /// Of each atom.
    pub rows: Vec<usize>,
    /// Of each row.
    pub conditions: Vec<[f64; 2]>,
    /// The rows of each of the batch's kinds.
    groups: Vec<Range<usize>>,
    /// Where each atom's edges begin.
    pub offsets: Vec<usize>,
    pub edges: Vec<Edge>,
    vectors: Vec<Vector>,
    /// The first edge of each pair.
    pub pairs: Vec<usize>,
    /// `[pair][function]`
    basis: Vec<Dual>,
    envelope: Vec<Dual>,
    /// `[edge][harmonic]`, and their tangents.
    pub harmonics: [Vec<T>; 2],
    harmonic_slopes: Vec<Vector>,
    /// The tangent of each pair's distance.
    pub stretches: Vec<f64>,
}

impl<T: Real> Geometry<T> {
    pub fn new(&Context { program, tape, kinds, .. }: &Context<T>, batch: &[System]) -> Self {
        let atoms = || batch.iter().flat_map(|system| (0..system.structure.atoms()).map(move |atom| (system, atom)));
        let own: Vec<Kind> = atoms().map(|(system, atom)| kind_of(program, system, atom)).collect();
        let mut all = Self { rows: vec![0; own.len()], ..Self::default() };
        for kind in kinds {
            let start = all.conditions.len();
            for (index, (system, _)) in atoms().enumerate().filter(|(index, _)| own[*index] == *kind) {
                all.rows[index] = all.conditions.len();
                all.conditions.push(Condition::ALL.map(|condition| system.structure.condition(condition)));
            }
            all.groups.push(start..all.conditions.len());
        }

        let (degree, mut unmatched) = (harmonics::highest(program), HashMap::new());
        let radius = |atom: usize| program.basis.transform.map_or(0.0, |_| program.basis.radii[own[atom].element]);
        // The two edges of a pair have exactly opposite vectors. Adding zero takes the sign from a zero.
        let key = |from: usize, to: usize, vector: Vector| (from, to, vector.map(|x| (x + 0.0).to_bits()));
        for (centre, (system, atom)) in atoms().enumerate() {
            all.offsets.push(all.edges.len());
            for other in system.neighbours.of(atom) {
                let (neighbour, vector) = (centre - atom + other.atom as usize, other.vector);
                let pair = unmatched.remove(&key(centre, neighbour, vector)).unwrap_or_else(|| {
                    if tape.is_symmetric {
                        unmatched.insert(key(neighbour, centre, scale(vector, -1.0)), all.pairs.len());
                    }
                    all.basis.extend(basis::evaluate(program, radius(centre) + radius(neighbour), norm(vector)));
                    all.envelope.push(basis::factors(program, norm(vector))[1]);
                    all.pairs.push(all.edges.len());
                    all.pairs.len() - 1
                });
                all.edges.push(Edge { centre: all.rows[centre], neighbour: all.rows[neighbour], pair });
                all.vectors.push(vector);
                for (value, slopes) in harmonics::evaluate(vector, degree) {
                    all.harmonics[0].push(T::from_f64(value));
                    all.harmonic_slopes.push(slopes);
                }
            }
        }
        all
    }

    pub fn count(&self, rows: Rows) -> usize {
        if rows == Rows::Atoms { self.rows.len() } else { self.pairs.len() }
    }

    /// The rows that go through each of a table's matrices.
    pub fn groups_of(&self, table: &Table<T>, rows: Rows) -> Vec<(usize, Range<usize>)> {
        match table.by_kind {
            true => self.groups.iter().cloned().enumerate().filter(|(_, rows)| !rows.is_empty()).collect(),
            false => vec![(0, 0..self.count(rows))],
        }
    }

    /// `[pair][channel]` of the array of the basis or of the envelope.
    pub fn functions(&self, array: &Array<T>) -> &[Dual] {
        if matches!(array.step, Step::Basis) { &self.basis } else { &self.envelope }
    }

    /// The row of a pair's centre (0) or neighbour (1).
    pub fn end(&self, pair: usize, end: usize) -> usize {
        let edge = self.edges[self.pairs[pair]];
        [edge.centre, edge.neighbour][end]
    }

    fn harmonics_of(&self, edge: usize) -> Range<usize> {
        let count = self.harmonic_slopes.len() / self.edges.len();
        edge * count..(edge + 1) * count
    }

    /// An edge's direction if it is the first of its pair, which stands for both.
    fn stretching(&self, edge: usize) -> Option<Vector> {
        (self.pairs[self.edges[edge].pair] == edge).then(|| scale(self.vectors[edge], norm(self.vectors[edge]).recip()))
    }

    /// dE/dv of an edge, from the gradients of all harmonics and of the pairs' distances.
    pub fn gradient(&self, edge: usize, by_harmonic: &[T], by_distance: &[f64]) -> Vector {
        let along = scale(self.stretching(edge).unwrap_or_default(), by_distance[self.edges[edge].pair]);
        self.harmonics_of(edge)
            .fold(along, |sum, at| add(sum, scale(self.harmonic_slopes[at], by_harmonic[at].as_f64())))
    }

    /// Sets the tangents to those of the displacement along which each system's forces and stress enter the loss.
    pub fn displace(&mut self, batch: &[System], seeds: &[Seeds]) {
        let mut edges = 0..;
        for (system, Seeds { forces, virial, .. }) in batch.iter().zip(seeds) {
            for atom in 0..system.structure.atoms() {
                for (other, edge) in system.neighbours.of(atom).iter().zip(&mut edges) {
                    let moved = subtract(forces[atom], forces[other.atom as usize]);
                    let tangent = add(moved, virial.map(|row| dot(row, other.vector)));
                    self.stretches.extend(self.stretching(edge).map(|direction| dot(direction, tangent)));
                    let slopes = &self.harmonic_slopes[self.harmonics_of(edge)];
                    self.harmonics[1].extend(slopes.iter().map(|&slope| T::from_f64(dot(slope, tangent))));
                }
            }
        }
    }
}
