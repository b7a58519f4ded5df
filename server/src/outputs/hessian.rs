//! Second derivatives, as central differences of float64 forces.

use std::sync::Arc;

use futures_util::future::try_join;
use futures_util::stream::{self, StreamExt};
use mlipd_atoms::Array;
use mlipd_atoms::vector::subtract;
use mlipd_proto::MessageError;

use super::Sequel;
use crate::{Addition, Question, RequestError};

/// In Å. The error is STEP² / 6 times a fourth derivative, and the forces' rounding over STEP: each some 1e-7 eV/Å²
/// at most. A power of two moves a coordinate exactly.
const STEP: f64 = 1.0 / (1 << 16) as f64;

/// For a model with kinks. A step across one spoils its row, and one this short seldom meets any.
const SHORT_STEP: f64 = 1.0 / (1 << 24) as f64;

/// Enough displaced atoms to fill a GPU's batches.
const ATOMS_UNDER_WAY: usize = 16_384;

/// How many of some directions are evaluated at once, each as two structures.
pub(super) fn under_way(atoms: usize, directions: usize) -> usize {
    (ATOMS_UNDER_WAY / (2 * atoms.max(1))).clamp(1, 256).min(directions)
}

impl Sequel {
    pub(super) async fn hessian(&self) -> Result<Array, RequestError> {
        let size = 3 * self.structure.atoms();
        let mut values = self.derivatives(size, |row, column| f64::from(row == column)).await?;
        for (row, column) in (0..size).flat_map(|row| (0..row).map(move |column| (row, column))) {
            let mean = (values[row * size + column] + values[column * size + row]) / 2.0;
            (values[row * size + column], values[column * size + row]) = (mean, mean);
        }
        Ok(Array::new(&[size, size], values))
    }

    pub(super) async fn hessian_products(&self) -> Result<Array, RequestError> {
        let (atoms, size) = (self.structure.atoms(), 3 * self.structure.atoms());
        let largest = |vector: &[f64]| vector.iter().fold(f64::MIN_POSITIVE, |largest, x| x.abs().max(largest));
        let scales: Vec<f64> = self.vectors.chunks(size).map(largest).collect();
        let mut values =
            self.derivatives(scales.len(), |row, column| self.vectors[row * size + column] / scales[row]).await?;
        for (row, scale) in values.chunks_mut(size).zip(&scales) {
            row.iter_mut().for_each(|value| *value *= scale);
        }
        Ok(Array::new(&[scales.len(), atoms, 3], values))
    }

    /// The gradient's derivative along each of some directions, whose coordinates are at most 1.
    async fn derivatives(
        &self,
        count: usize,
        direction: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Result<Vec<f64>, RequestError> {
        let (batcher, positions, direction) = (self.model.precise().await?, self.structure.positions(), &direction);
        let addition = self
            .addition
            .as_deref()
            .map(|given| Arc::new(Addition { terms: given.terms.differenced_from(positions[0]), ..given.clone() }));
        let forces = async |row: usize, step: f64| {
            // Far from the origin, a coordinate has no digits left for the step.
            let mut moved: Vec<_> = positions.iter().map(|&position| subtract(position, positions[0])).collect();
            moved.as_flattened_mut().iter_mut().zip(0..).for_each(|(x, column)| *x += step * direction(row, column));
            let structure = self.structure.moved_to(moved).map_err(MessageError::from)?;
            let question = Question { addition: addition.clone(), ..structure.into() };
            Ok::<_, RequestError>(self.ask(batcher, question).await?.forces.into_flattened())
        };
        let step = if self.model.has_kinks() { SHORT_STEP } else { STEP };
        let pairs = stream::iter(0..count).map(|row| try_join(forces(row, -step), forces(row, step)));
        let mut pairs = pairs.buffered(under_way(positions.len(), count));
        let mut values = Vec::with_capacity(3 * count * positions.len());
        while let Some((before, after)) = pairs.next().await.transpose()? {
            values.extend(before.into_iter().zip(after).map(|(before, after)| (before - after) / (2.0 * step)));
        }
        Ok(values)
    }
}
