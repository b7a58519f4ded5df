//! Why a simulation cannot start, or cannot go on. Atoms count from 0, as in ASE.

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{StructureError, element};

use crate::md::{LONGEST_MOVE, LONGEST_STRAIN};
use crate::strain::WIDEST_STRETCH;

/// Why a simulation cannot start or resume.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum SetupError {
    #[error("`{name}` is {value:?}; it must be {requirement}")]
    Setting { name: &'static str, value: f64, requirement: &'static str },
    #[error("`{name}` has {length} entries but the structure has {atoms} atoms")]
    Length { name: &'static str, length: usize, atoms: usize },
    #[error("`masses` gives atom {atom} a mass of {mass:?}; it must be finite and positive")]
    Mass { atom: usize, mass: f64 },
    #[error("atom {atom} ({}) has no standard mass; give `masses`", element::name(*.number))]
    UnknownMass { atom: usize, number: u32 },
    #[error("`velocities` gives atom {atom} a velocity of {velocity:?}; it must be finite")]
    Velocity { atom: usize, velocity: Vector },
    #[error(
        "the cell cannot change, because the structure has no volume and so no stress; give it a periodic axis and \
         three independent cell vectors, or keep the cell as it is"
    )]
    NoVolume,
    #[error("`mask` frees no component of the strain; free one, or keep the cell as it is")]
    EmptyMask,
    #[error("`mask` frees {component}, which strains a direction that is not periodic; leave that component out")]
    MaskNotPeriodic { component: &'static str },
    #[error("NPT scales all three axes, but not all are periodic; give a `mask` that frees only periodic directions")]
    NotPeriodic,
    #[error(
        "`fixed` holds only some components of atom {atom}, which has no meaning while the cell changes; fix the \
         whole atom, or keep the cell as it is"
    )]
    PartlyFixed { atom: usize },
    #[error("`fixed` holds atom {atom}, but NPT moves every atom with the cell; free it, or use NVT")]
    FixedUnderNpt { atom: usize },
    #[error("the checkpoint cannot be read: {reason}")]
    Damaged { reason: &'static str },
    #[error("the checkpoint has format version {version}, which this release cannot read; use the one that wrote it")]
    Version { version: u32 },
    #[error("the checkpoint is of step {step}, which is beyond `steps`; ask for at least as many")]
    Beyond { step: u64 },
    #[error("the checkpoint is of a simulation that differs in `{name}`; resume with what that one started with")]
    Differs { name: &'static str },
}

/// Why a simulation cannot go on.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Failure {
    #[error("{forces} forces came for {atoms} atoms")]
    ForceCount { forces: usize, atoms: usize },
    #[error("the force on atom {atom} ({}) is {force:?}, which is not finite", element::name(*.number))]
    Force { atom: usize, number: u32, force: Vector },
    #[error("the stress is {stress:?}, which is not finite")]
    Stress { stress: [f64; 6] },
    #[error("the cell is free, but no stress came with the forces; use a model that gives stress")]
    MissingStress,
    #[error("the forces or the velocities are too large to compute with; look for atoms that overlap")]
    Overflow,
    #[error(
        "atom {atom} ({}) would move {distance:.3e} Å in one step, and the limit is {LONGEST_MOVE} Å; use a shorter \
         `timestep_fs`, or relax the structure first",
        element::name(*.number)
    )]
    TooFast { atom: usize, number: u32, distance: f64 },
    #[error(
        "the cell would be strained by {strain:.3e} in one step, and the limit is {LONGEST_STRAIN}; use a longer \
         `barostat.time_fs` or a shorter `timestep_fs`, or relax the cell first"
    )]
    CellTooFast { strain: f64 },
    #[error(
        "the cell has collapsed, to {volume_per_atom:.3e} Å³ an atom or {WIDEST_STRETCH} times thinner than at the \
         start; check `pressure_gpa`, and that the model holds at this density"
    )]
    CellCollapsed { volume_per_atom: f64 },
    #[error(
        "the cell has run away, turning over or growing {WIDEST_STRETCH} times longer than at the start; check \
         `pressure_gpa`, and that `mask` frees nothing that the material cannot resist"
    )]
    CellRanAway,
    #[error("the next step leaves no valid structure: {0}")]
    Structure(#[from] StructureError),
    #[error("the simulation cannot advance before it has the forces of its structure")]
    NoForces,
}
