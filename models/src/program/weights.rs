//! Learned parameters, and views of them as matrices.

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
#[derive(Debug, Clone)]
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

    pub(crate) fn get(&self, index: usize) -> f64 {
        match self {
            Self::Float32(values) => values[index].into(),
            Self::Float64(values) => values[index],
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
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Strides {
    pub head: usize,
    pub element: usize,
    pub row: usize,
}

/// A matrix for each [`Kind`]: `scale` times a strided part of a parameter. Columns are contiguous.
#[derive(Debug, Clone, Copy)]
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
            strides: Strides { row: columns, ..Strides::default() },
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
    pub(crate) fn columns(self, first: usize, count: usize) -> Self {
        Self { offset: self.offset + first, columns: count, ..self }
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

    /// Where a row starts in the parameter.
    pub fn row_start(&self, kind: Kind, row: usize) -> usize {
        self.offset + kind.head * self.strides.head + kind.element * self.strides.element + row * self.strides.row
    }

    pub(super) fn read(&self, values: &Values, kind: Kind) -> Vec<f64> {
        let mut matrix = Vec::with_capacity(self.rows * self.columns);
        for start in (0..self.rows).map(|row| self.row_start(kind, row)) {
            matrix.extend((start..start + self.columns).map(|index| self.scale * values.get(index)));
        }
        matrix
    }
}
