//! A bound on the memory and the time that one file can cost.
//!
//! A few bytes can stand for any amount of work: an entry may be compressed, a tensor may repeat one number, and
//! a pickle may refer to one value from everywhere. So whatever is unpacked, copied, searched or built is counted
//! first, and nothing is given back.

use std::cell::Cell;

use crate::{ImportError, Result};

/// What any file may cost, in bytes. Coupling constants are mostly zeros, so 200 kB can honestly unpack to 20 MB.
const BASE: usize = 256 << 20;

/// And for each of its bytes. A file as `torch.save` writes it needs about two.
const FOR_EACH_BYTE: usize = 8;

pub(super) struct Budget {
    file_size: usize,
    spent: Cell<usize>,
}

impl Budget {
    pub fn new(file_size: usize) -> Self {
        Self { file_size, spent: Cell::new(0) }
    }

    /// Counts a cost where no error can be returned. The next [`Self::spend`] reports it.
    pub fn owe(&self, bytes: usize) {
        self.spent.set(self.spent.get().saturating_add(bytes));
    }

    /// Counts the cost of `what`. Once this has failed it always does.
    pub fn spend(&self, bytes: usize, what: &str) -> Result<()> {
        self.owe(bytes);
        let limit = BASE + FOR_EACH_BYTE * self.file_size;
        if self.spent.get() <= limit {
            return Ok(());
        }
        let (size, limit) = (self.file_size, limit >> 20);
        Err(ImportError::TooLarge(format!("{what} takes a file of {size} bytes past its limit of {limit} MiB")))
    }
}
