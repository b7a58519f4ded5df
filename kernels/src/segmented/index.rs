//! Rows that are chosen by a list.

use std::fmt;
use std::sync::{Arc, OnceLock};

use burn_tensor::backend::Backend;
use burn_tensor::{Int, Tensor};

use crate::Error;
use crate::error::{MAX_NUMBERS, Result, ensure};

/// For each row of a batch, a row of some tensor, such as each edge's atom. Its entries may be in any order.
///
/// It is checked and sorted once, on the host, so make one for a graph and give it to every layer.
#[derive(Clone)]
pub struct Index(Arc<Entries>);

struct Entries {
    values: Vec<u32>,
    rows: usize,
    groups: OnceLock<Groups>,
}

/// The batch, sorted by its entries in an index.
pub(crate) struct Groups {
    pub order: Vec<u32>,
    /// Where each row's entries begin in that order, and where the last end.
    pub starts: Vec<u32>,
}

impl Index {
    /// Into a tensor of `rows` rows.
    pub fn new(values: impl IntoIterator<Item = usize>, rows: usize) -> Result<Self> {
        Self::checked(values.into_iter().map(|value| value as i128), rows)
    }

    /// The same from a tensor, for which it waits.
    pub fn from_tensor<B: Backend>(values: Tensor<B, 1, Int>, rows: usize) -> Result<Self> {
        let data = values.try_into_data().map_err(|error| Error::Device(error.to_string()))?;
        Self::checked(data.iter::<i64>().map(i128::from), rows)
    }

    fn checked(values: impl Iterator<Item = i128>, rows: usize) -> Result<Self> {
        ensure!(rows <= MAX_NUMBERS, Shape, "an index is into {rows} rows, and the most is {MAX_NUMBERS}");
        let entry = |(position, value)| {
            ensure!(position < MAX_NUMBERS, Shape, "an index has over {MAX_NUMBERS} entries");
            u32::try_from(value).ok().filter(|&row| (row as usize) < rows).ok_or(Error::Index { position, value, rows })
        };
        let values = values.enumerate().map(entry).collect::<Result<_>>()?;
        Ok(Self(Arc::new(Entries { values, rows, groups: OnceLock::new() })))
    }

    pub(crate) fn values(&self) -> &[u32] {
        &self.0.values
    }

    pub(crate) fn rows(&self) -> usize {
        self.0.rows
    }

    pub(crate) fn groups(&self) -> &Groups {
        self.0.groups.get_or_init(|| {
            let mut starts = vec![0; self.rows() + 1];
            self.values().iter().for_each(|&row| starts[row as usize + 1] += 1);
            (0..self.rows()).for_each(|row| starts[row + 1] += starts[row]);
            let (mut next, mut order) = (starts.clone(), vec![0; self.values().len()]);
            for (position, &row) in (0..).zip(self.values()) {
                order[next[row as usize] as usize] = position;
                next[row as usize] += 1;
            }
            Groups { order, starts }
        })
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} entries into {} rows)", self.values().len(), self.rows())
    }
}
