//! What is wrong with a file, and where.

use std::io;

/// Why a file, or the rest of it, cannot be read.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ReadError {
    /// In a line of text, counted from 1.
    #[error("line {0}: {1}")]
    Line(usize, String),
    /// In the row of a database that has this id.
    #[error("the row with id {0}: {1}")]
    Row(i64, String),
    /// In a structure of an archive, or one that ASE has read, counted from 0.
    #[error("frame {0}: {1}")]
    Frame(usize, String),
    /// In no one place.
    #[error("{0}")]
    Whole(String),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Whole(error.to_string())
    }
}

/// What may have been read otherwise than it was meant.
#[derive(Debug, Clone, PartialEq)]
pub struct Doubt {
    /// Counted from 1.
    pub line: usize,
    /// The same for each frame that has this doubt.
    pub text: String,
}

pub(crate) fn at(line: usize) -> impl Fn(String) -> ReadError {
    move |problem| ReadError::Line(line, problem)
}

/// A bounded quotation.
pub(crate) fn quote(text: &str) -> String {
    format!("{:?}", text.trim().chars().take(60).collect::<String>())
}
