//! Atomic units, from CODATA 2014 as ASE has them.

/// In Å.
pub(crate) const BOHR: f64 = 0.529_177_210_563_841_1;

/// In eV.
pub(crate) const HARTREE: f64 = 27.211_386_024_367_243;

/// Coulomb's constant, in eV Å / e².
pub(crate) const COULOMB: f64 = HARTREE * BOHR;
