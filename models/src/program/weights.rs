//! Learned parameters, and views of them as matrices.

use serde::{Deserialize, Serialize};

/// A tensor of the checkpoint.
#[derive(Debug, Clone)]
pub struct Parameter {
    /// Its name in the checkpoint.
    pub name: String,
    /// Its shape there.
    pub shape: Vec<usize>,
    /// Row-major.
    pub values: Values,
}

/// Numbers in the precision that they were stored in.
#[derive(Debug, Clone, PartialEq)]
#[allow(missing_docs)]
pub enum Values {
    Float32(Vec<f32>),
    Float64(Vec<f64>),
}

impl Values {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Float32(values) => values.len(),
            Self::Float64(values) => values.len(),
        }
    }

    /// One of them.
    pub fn get(&self, index: usize) -> f64 {
        match self {
            Self::Float32(values) => values[index].into(),
            Self::Float64(values) => values[index],
        }
    }

    /// Replaces those from `start` on, rounding to their precision.
    pub fn set(&mut self, start: usize, new: impl IntoIterator<Item = f64>) {
        match self {
            Self::Float32(values) => values[start..].iter_mut().zip(new).for_each(|(old, new)| *old = new as f32),
            Self::Float64(values) => values[start..].iter_mut().zip(new).for_each(|(old, new)| *old = new),
        }
    }

    pub(crate) fn entry_bytes(&self) -> usize {
        if matches!(self, Self::Float32(_)) { 4 } else { 8 }
    }

    /// Little-endian.
    pub(crate) fn bytes(&self) -> Vec<u8> {
        match self {
            Self::Float32(values) => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
            Self::Float64(values) => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        }
    }

    /// It has no early exit, so that it vectorises.
    pub(crate) fn are_finite(&self) -> bool {
        match self {
            Self::Float32(values) => values.iter().fold(true, |all, value| all & value.is_finite()),
            Self::Float64(values) => values.iter().fold(true, |all, value| all & value.is_finite()),
        }
    }

    /// Each as a float64.
    pub fn iter(&self) -> impl Iterator<Item = f64> {
        (0..self.len()).map(|index| self.get(index))
    }
}

/// What can select an atom's weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Kind {
    /// The request's head.
    pub head: usize,
    /// The atom's index in [`Program::elements`](super::Program::elements).
    pub element: usize,
}

/// How far each index moves through a parameter. With 0, the index makes no difference.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Strides {
    pub head: usize,
    pub element: usize,
    pub row: usize,
    pub column: usize,
}

/// A matrix for each [`Kind`]: `scale` times a strided part of a parameter.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Weights {
    pub parameter: usize,
    pub offset: usize,
    pub strides: Strides,
    pub rows: usize,
    pub columns: usize,
    pub scale: f64,
}

impl Weights {
    /// The start of a parameter as one row-major matrix for all kinds.
    pub(crate) fn matrix(parameter: usize, rows: usize, columns: usize) -> Self {
        Self {
            parameter,
            offset: 0,
            strides: Strides { head: 0, element: 0, row: columns, column: 1 },
            rows,
            columns,
            scale: 1.0,
        }
    }

    /// `count` rows from `first`.
    pub(crate) fn rows(self, first: usize, count: usize) -> Self {
        Self { offset: self.offset + first * self.strides.row, rows: count, ..self }
    }

    /// `count` columns from `first`.
    pub fn columns(self, first: usize, count: usize) -> Self {
        Self { offset: self.offset + first * self.strides.column, columns: count, ..self }
    }

    /// For a parameter that is stored as `[output][input]`.
    pub(crate) fn transposed(self) -> Self {
        let strides = Strides { row: self.strides.column, column: self.strides.row, ..self.strides };
        Self { strides, rows: self.columns, columns: self.rows, ..self }
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self { scale: self.scale * factor, ..self }
    }

    pub(crate) fn by_head(self, head: usize) -> Self {
        Self { strides: Strides { head, ..self.strides }, ..self }
    }

    pub(crate) fn by_element(self, element: usize) -> Self {
        Self { strides: Strides { element, ..self.strides }, ..self }
    }

    /// Where a kind's matrix starts in the parameter.
    pub fn start(&self, kind: Kind) -> usize {
        self.offset + kind.head * self.strides.head + kind.element * self.strides.element
    }

    /// Where each entry of a kind's matrix lies in the parameter, row by row.
    pub fn entries(&self, kind: Kind) -> impl Iterator<Item = usize> + use<> {
        let (start, Self { strides, rows, columns, .. }) = (self.start(kind), *self);
        (0..rows)
            .flat_map(move |row| (0..columns).map(move |column| start + row * strides.row + column * strides.column))
    }

    pub(super) fn read(&self, values: &Values, kind: Kind) -> Vec<f64> {
        let mut matrix = Vec::with_capacity(self.rows * self.columns);
        if self.strides.column != 1 {
            matrix.extend(self.entries(kind).map(|index| self.scale * values.get(index)));
            return matrix;
        }
        // Training reads every matrix at each step, and whole rows vectorise.
        for start in (0..self.rows).map(|row| self.start(kind) + row * self.strides.row) {
            match values {
                Values::Float32(all) => {
                    matrix.extend(all[start..][..self.columns].iter().map(|&x| self.scale * f64::from(x)))
                }
                Values::Float64(all) => matrix.extend(all[start..][..self.columns].iter().map(|x| self.scale * x)),
            }
        }
        matrix
    }
}
