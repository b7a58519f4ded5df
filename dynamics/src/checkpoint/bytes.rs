//! Little-endian numbers, written and read. No length is taken from the bytes, so none can ask for memory.

use mlipd_atoms::vector::Vector;

use crate::SetupError;

pub const CUT_SHORT: SetupError = SetupError::Damaged { reason: "it is cut short" };
pub const IMPOSSIBLE: SetupError = SetupError::Damaged { reason: "it holds a state that no simulation reaches" };

pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn flag(&mut self, value: bool) {
        self.0.push(value.into());
    }

    pub fn integer(&mut self, value: u64) {
        self.0.extend(value.to_le_bytes());
    }

    pub fn floats(&mut self, values: &[f64]) {
        self.0.extend(values.iter().flat_map(|value| value.to_le_bytes()));
    }
}

/// What is still to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], SetupError> {
        self.0.split_off(..count).ok_or(CUT_SHORT)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], SetupError> {
        self.bytes(N)?.try_into().map_err(|_| CUT_SHORT)
    }

    pub fn flag(&mut self) -> Result<bool, SetupError> {
        match self.array()? {
            [0] => Ok(false),
            [1] => Ok(true),
            _ => Err(IMPOSSIBLE),
        }
    }

    pub fn integer(&mut self) -> Result<u64, SetupError> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn count(&mut self, most: usize) -> Result<usize, SetupError> {
        usize::try_from(self.integer()?).ok().filter(|&count| count <= most).ok_or(IMPOSSIBLE)
    }

    pub fn float(&mut self) -> Result<f64, SetupError> {
        Ok(self.floats(1)?[0])
    }

    /// All are finite.
    pub fn floats(&mut self, count: usize) -> Result<Vec<f64>, SetupError> {
        let words = self.bytes(count.saturating_mul(8))?.as_chunks().0;
        let values: Vec<_> = words.iter().map(|&word| f64::from_le_bytes(word)).collect();
        if values.iter().all(|value| value.is_finite()) { Ok(values) } else { Err(IMPOSSIBLE) }
    }

    pub fn vectors(&mut self, count: usize) -> Result<Vec<Vector>, SetupError> {
        Ok(self.floats(3 * count)?.as_chunks().0.to_vec())
    }
}
