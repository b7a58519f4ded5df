//! What can be refused.

use crate::Method;

/// Why nothing was computed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A polynomial, some irreps or a setting makes no sense.
    #[error("{0}")]
    Definition(String),
    /// A tensor has the wrong shape, or is too large.
    #[error("{0}")]
    Shape(String),
    /// An index names a row that is not there.
    #[error("entry {position} of an index is {value}, and there are {rows} rows")]
    #[non_exhaustive]
    Index {
        /// Which entry.
        position: usize,
        /// What it is.
        value: i128,
        /// What it must be below.
        rows: usize,
    },
    /// The method that was asked for cannot evaluate the polynomial.
    #[error("the method {method} does not fit: {reason}")]
    #[non_exhaustive]
    Method {
        /// That method.
        method: Method,
        /// What is in its way.
        reason: String,
    },
    /// The device cannot do this, or the tensors are on different devices.
    #[error("{0}")]
    Device(String),
    /// The points do not determine the coefficients.
    #[error("{0}")]
    Fit(String),
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns an error of one kind unless a condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::$kind(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;

/// The most numbers in a tensor, since GPUs index with 32 bits.
pub(crate) const MAX_NUMBERS: usize = u32::MAX as usize;

/// The numbers in an array of a shape, unless they are too many.
pub(crate) fn numbers(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &extent| count.checked_mul(extent)).filter(|&count| count <= MAX_NUMBERS)
}
