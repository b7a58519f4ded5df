//! What a batcher is told of each of its workers.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use mlipd_atoms::Potential;
use mlipd_engine::cpu::Footprint;

use super::Lane;
use crate::RequestError;

/// The bounds on one model's work.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// A structure with more atoms is refused.
    pub atoms: usize,
    /// A structure with more edges is refused.
    pub edges: usize,
    /// A batch of several structures has at most this many atoms.
    pub batch_atoms: usize,
    /// A batch of several structures has at most this many edges.
    pub batch_edges: usize,
    /// The threads of rayon's pool.
    pub threads: usize,
}

impl Limits {
    /// The defaults for a pool of some threads.
    pub fn new(threads: usize) -> Self {
        // A larger batch is no faster on a CPU. It keeps its first request waiting for longer, and by taking every
        // client at once it leaves nothing to compute while their next requests are on the way.
        let (batch_atoms, batch_edges) = (128 * threads, 8192 * threads);
        Self { atoms: 250_000, edges: 40_000_000, batch_atoms, batch_edges, threads }
    }
}

/// Structures of different sizes wait in different lines, so that none waits for one that takes far longer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    /// Up to a batch of the CPU.
    Small,
    /// Up to 32 of them.
    Medium,
    /// The rest.
    Large,
}

impl Size {
    /// In order.
    pub const ALL: [Self; 3] = [Self::Small, Self::Medium, Self::Large];

    /// For a worker that takes them all.
    pub const ANY: RangeInclusive<Self> = Self::Small..=Self::Large;

    pub(super) fn of(work: usize, small: usize) -> Self {
        Self::ALL.into_iter().find(|size| work <= size.most(small)).unwrap_or(Self::Large)
    }

    /// The most work of a structure of this size.
    pub(super) fn most(self, small: usize) -> usize {
        [small, 32 * small, usize::MAX][self as usize]
    }
}

/// The memory that a worker has for one structure.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// What a structure takes.
    pub footprint: Footprint,
    /// The most that it may.
    pub bytes: usize,
}

impl Room {
    /// The edges that fit beside that many atoms, if the atoms do.
    pub(super) fn edges(self, atoms: usize) -> Option<usize> {
        Some(self.bytes.checked_sub(atoms * self.footprint.atom)? / self.footprint.edge)
    }

    /// The bytes beside a structure.
    pub(super) fn left(self, atoms: usize, edges: usize) -> usize {
        self.bytes.saturating_sub(atoms * self.footprint.atom + edges * self.footprint.edge)
    }

    pub(super) fn exceeded(self, atoms: usize) -> RequestError {
        RequestError::OverMemory { atoms, bytes: self.bytes, at_most: self.bytes / self.footprint.atom }
    }
}

/// A model on one device.
pub struct Worker {
    /// The device's name, for messages.
    pub device: String,
    /// The model there.
    pub potential: Box<dyn Potential>,
    /// With the size of this device's batches.
    pub limits: Limits,
    /// Of this process's memory. A GPU keeps the account of its own.
    pub room: Room,
    /// The structures that it takes.
    pub sizes: RangeInclusive<Size>,
    /// How it is fed.
    pub pace: Pace,
}

/// How a worker is given its batches.
#[derive(Debug, Clone)]
pub enum Pace {
    /// All of rayon's threads take one batch, or under load each takes its own.
    Threads {
        /// How long a batch of several structures should take at most, by the speed of those before.
        longest: Duration,
    },
    /// One structure at a time, in turn with other models.
    Alone(Arc<Lane>),
    /// One after another, each of all that has come meanwhile.
    InTurn,
    /// Two are under way at once.
    Pipelined {
        /// How long the second may take to fill, while the first runs.
        wait: Duration,
    },
}
