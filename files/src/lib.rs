//! Structure files, read frame by frame and so that every label in them can be written back as extended XYZ.
//!
//! XYZ, POSCAR, ASE's databases and NumPy's archives are read here, gzipped or not. ASE reads the rest, and [`from_ase`] takes what it prints.

mod ase;
mod comment;
mod constraints;
mod error;
mod extxyz;
mod format;
mod frame;
mod npz;
mod poscar;
mod text;

pub use ase::from_ase;
pub use error::{Doubt, ReadError};
pub use format::{Format, Frames, open, read};
pub use frame::Frame;
pub use text::read_text;
