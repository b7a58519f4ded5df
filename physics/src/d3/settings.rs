//! What a caller says, and its checks.

use std::ops::RangeInclusive;

use super::{D3, ThreeBody, functionals};
use crate::terms::TermError;
use crate::units::BOHR;

/// In Å. The bounds on settings are far from any in use, and keep every power within float64's range.
pub(super) const CUTOFFS: RangeInclusive<f64> = 0.1..=10_000.0;
const FACTORS: RangeInclusive<f64> = -100.0..=100.0;
const RADIUS_FACTORS: RangeInclusive<f64> = 0.01..=100.0;
const EXPONENTS: RangeInclusive<f64> = 1.0..=50.0;
const NARROWEST: f64 = 1e-6;

/// How the correction fades at short distances.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Damping {
    /// Becke and Johnson's, to a finite value.
    #[default]
    BeckeJohnson,
    /// Chai and Head-Gordon's, to zero.
    Zero,
}

impl Damping {
    pub(super) fn name(self) -> &'static str {
        ["bj", "zero"][self as usize]
    }

    /// The parameters that have no default.
    pub(super) fn needed(self) -> &'static str {
        ["s8, a1 and a2", "s8 and rs6"][self as usize]
    }
}

/// What a caller says, not yet checked. Parameters are in atomic units, as they are published, and cutoffs in Å.
#[derive(Debug, Clone, PartialEq, Default)]
#[allow(missing_docs)]
pub struct Settings {
    /// Empty if the parameters are given. Those given beside it replace the functional's.
    pub functional: String,
    pub damping: Damping,
    pub s6: Option<f64>,
    pub s8: Option<f64>,
    pub a1: Option<f64>,
    pub a2: Option<f64>,
    pub rs6: Option<f64>,
    pub rs8: Option<f64>,
    pub alpha: Option<f64>,
    pub three_body: bool,
    pub s9: Option<f64>,
    pub cutoff: Option<f64>,
    pub coordination_cutoff: Option<f64>,
    pub three_body_cutoff: Option<f64>,
    /// The width, inside each cutoff, over which what it cuts goes smoothly to zero.
    pub smoothing: f64,
}

impl Settings {
    pub(super) fn check(&self) -> Result<D3, TermError> {
        self.refuse_unread()?;
        let published = match (self.functional.as_str(), self.damping) {
            ("", Damping::BeckeJohnson) => [Some(1.0), None, None, None],
            ("", Damping::Zero) => [Some(1.0), None, None, Some(1.0)],
            (functional, damping) => functionals::parameters(functional, damping)?.map(Some),
        };
        let parameter = |name: &str, given: Option<f64>, index: usize, range| match given.or(published[index]) {
            Some(value) => within(name, value, range, ""),
            None => Err(TermError::Invalid(format!(
                "D3 has neither a functional nor {name}; name a functional, such as \"pbe\", or give {} for {} damping",
                self.damping.needed(),
                self.damping.name()
            ))),
        };
        let scales = [parameter("s6", self.s6, 0, FACTORS)?, parameter("s8", self.s8, 1, FACTORS)?];
        let radii = match self.damping {
            Damping::BeckeJohnson => [parameter("a1", self.a1, 2, FACTORS)?, parameter("a2", self.a2, 3, FACTORS)?],
            Damping::Zero => {
                [parameter("rs6", self.rs6, 2, RADIUS_FACTORS)?, parameter("rs8", self.rs8, 3, RADIUS_FACTORS)?]
            }
        };
        let cutoff = within("cutoff", self.cutoff.unwrap_or(60.0 * BOHR), CUTOFFS, " Å")?;
        let shorter = |name, given: Option<f64>| within(name, given.unwrap_or(cutoff.min(40.0 * BOHR)), CUTOFFS, " Å");
        let three_body = ThreeBody {
            scale: within("s9", self.s9.unwrap_or(1.0), FACTORS, "")?,
            cutoff: shorter("three_body_cutoff", self.three_body_cutoff)?,
        };
        let d3 = D3 {
            damping: self.damping,
            scales,
            radii,
            alpha: within("alpha", self.alpha.unwrap_or(14.0), EXPONENTS, "")?,
            cutoff,
            coordination_cutoff: shorter("coordination_cutoff", self.coordination_cutoff)?,
            three_body: self.three_body.then_some(three_body),
            smoothing: self.smoothing,
        };
        let shortest = d3.cutoffs().fold(cutoff, f64::min);
        if self.smoothing != 0.0 && !(NARROWEST..=shortest).contains(&self.smoothing) {
            return Err(TermError::Invalid(format!(
                "D3's smoothing is {:?} Å; it must be 0, or from {NARROWEST:e} Å to the shortest of its cutoffs, which \
                 is {shortest} Å",
                self.smoothing
            )));
        }
        Ok(d3)
    }

    fn refuse_unread(&self) -> Result<(), TermError> {
        let (zero, three_body) = (self.damping == Damping::Zero, self.three_body);
        let settings = [
            ("a1", self.a1, !zero, "bj damping"),
            ("a2", self.a2, !zero, "bj damping"),
            ("rs6", self.rs6, zero, "zero damping"),
            ("rs8", self.rs8, zero, "zero damping"),
            ("alpha", self.alpha, zero || three_body, "zero damping or three_body"),
            ("s9", self.s9, three_body, "three_body"),
            ("three_body_cutoff", self.three_body_cutoff, three_body, "three_body"),
        ];
        match settings.into_iter().find(|&(_, given, read, _)| given.is_some() && !read) {
            Some((name, Some(value), _, reader)) => Err(TermError::Invalid(format!(
                "D3's {name} is {value:?}, but it is read only with {reader}; ask for that, or leave out {name}"
            ))),
            _ => Ok(()),
        }
    }
}

fn within(name: &str, value: f64, range: RangeInclusive<f64>, unit: &str) -> Result<f64, TermError> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (least, most) = range.into_inner();
    Err(TermError::Invalid(format!("D3's {name} is {value:?}{unit}; it must be from {least} to {most}{unit}")))
}
