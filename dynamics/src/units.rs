//! Constants from CODATA 2014, which `ase.units` uses.

/// A femtosecond in Å √(amu/eV).
pub const FEMTOSECOND: f64 = 0.09822694788464063;

/// An amu Å²/fs² in eV.
pub const INERTIA: f64 = 1.0 / (FEMTOSECOND * FEMTOSECOND);

/// In eV/K.
pub const BOLTZMANN: f64 = 8.617330337217213e-5;

/// A gigapascal in eV/Å³.
pub const GIGAPASCAL: f64 = 0.006241509125883258;
