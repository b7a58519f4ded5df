//! How the numbers of an operand rotate.

use std::fmt;
use std::str::FromStr;

use mlipd_so3::Irrep;

use crate::error::{Result, ensure};
use crate::{Error, Operand};

/// Up to here, Wigner's symbols and the harmonics as polynomials keep twelve digits.
const MAX_DEGREE: usize = 12;

/// Blocks of channels that each rotate as one irrep of O(3), read from text like `32x0e+16x1o`.
///
/// A block lies as `[component][channel]`, which is cuEquivariance's `ir_mul` and the transpose of e3nn's layout.
#[derive(Clone, PartialEq, Eq)]
pub struct Irreps(pub(super) Vec<(usize, Irrep)>);

impl Irreps {
    pub(super) fn new(blocks: Vec<(usize, Irrep)>) -> Result<Self> {
        for &(channels, irrep) in &blocks {
            ensure!(channels > 0, Definition, "a block of {irrep} has no channels");
            ensure!(
                irrep.degree <= MAX_DEGREE,
                Definition,
                "{irrep} has a degree above {MAX_DEGREE}, which is the most"
            );
        }
        Ok(Self(blocks))
    }

    /// The numbers of all blocks.
    pub fn size(&self) -> usize {
        self.operand().size()
    }

    /// A segment for each block.
    pub(super) fn operand(&self) -> Operand {
        Operand::new(self.0.iter().map(|&(channels, irrep)| [irrep.components(), channels]))
    }

    /// The irrep of each block, with the components that come before it.
    pub(super) fn starts(&self) -> impl Iterator<Item = (Irrep, usize)> {
        self.0.iter().scan(0, |next, &(_, irrep)| Some((irrep, std::mem::replace(next, *next + irrep.components()))))
    }

    pub(super) fn components(&self) -> usize {
        self.0.iter().map(|(_, irrep)| irrep.components()).sum()
    }
}

impl FromStr for Irreps {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refusal =
            || format!("{text:?} is not a list of irreps like \"32x0e+16x1o\", with at most 65535 channels each");
        Self::new(Irrep::blocks(text).ok_or_else(|| Error::Definition(refusal()))?)
    }
}

impl fmt::Display for Irreps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&Vec::from_iter(self.0.iter().map(|(channels, irrep)| format!("{channels}x{irrep}"))).join("+"))
    }
}

impl fmt::Debug for Irreps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Irreps({self})")
    }
}
