//! ANI's descriptor of an atom's surroundings, and its gradient by the vectors to the neighbours.
//!
//! With f(r) = (1 + cos(π r / cutoff)) / 2, there is a block for each species and then one for each pair of species:
//!
//! - radial, `[η][shift]`, summed over neighbours: ¼ exp(−η (r − shift)²) f(r);
//! - angular, `[η][ζ][shift][θₛ]`, summed over pairs of neighbours at an angle φ, with θ = arccos(0.95 cos φ):
//!   2 ((1 + cos(θ − θₛ)) / 2)^ζ exp(−η ((r + r′) / 2 − shift)²) f(r) f(r′).
//!
//! These are equations 3 and 4 of Smith, Isayev and Roitberg, Chem. Sci. 8, 3192 (2017), with the ¼ and the 0.95 of
//! TorchANI. Distances, cosines and the sums of gradients are float64 in either precision.

mod environment;
mod expansion;
mod kernel;
mod reference;

use std::ops::Range;

pub use self::environment::Environment;
use self::expansion::Expansion;
use self::kernel::{Backward, Forward};
use super::{InstructionSet, Real};

const RADIAL_FACTOR: f64 = 0.25;
const ANGULAR_FACTOR: f64 = 2.0;

/// It keeps θ away from 0 and π, where its slope is unbounded.
const COSINE_FACTOR: f64 = 0.95;

/// exp(−η (r − shift)²) for each η with each shift, within a cutoff.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Shell {
    pub cutoff: f64,
    pub etas: Vec<f64>,
    pub shifts: Vec<f64>,
}

/// What defines a descriptor. No list is empty, no η is negative, and no ζ is below 1.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Constants {
    pub species: usize,
    pub radial: Shell,
    pub angular: Shell,
    pub zetas: Vec<f64>,
    pub angles: Vec<f64>,
}

/// A descriptor, ready to compute.
#[derive(Debug)]
pub struct Descriptor {
    constants: Constants,
    radial: Expansion,
    angular: Expansion,
}

/// The blocks that a row holds, one after another. Most blocks of most atoms are zero, and can be left out.
#[derive(Debug, Default)]
pub struct Layout {
    /// Each block's first column, if it is there.
    starts: Vec<Option<usize>>,
    components: Vec<u32>,
}

impl Layout {
    /// The index in the whole descriptor of each column, ascending.
    pub fn components(&self) -> &[u32] {
        &self.components
    }

    fn columns(&self, block: usize, expansion: &Expansion) -> Range<usize> {
        let start = self.starts[block].expect("the layout has every block of the environment");
        start..start + expansion.size
    }
}

impl Descriptor {
    /// Prepares it.
    pub fn new(constants: Constants) -> Self {
        let radial = Expansion::radial(&constants.radial);
        let angular = Expansion::angular(&constants.angular, &constants.zetas, &constants.angles);
        Self { constants, radial, angular }
    }

    /// All components.
    pub fn whole_layout(&self) -> Layout {
        self.layout_of(vec![true; self.blocks()])
    }

    /// The blocks to which some of the environments add something.
    pub fn layout(&self, environments: &[Environment]) -> Layout {
        let mut present = vec![false; self.blocks()];
        for environment in environments {
            environment.radial_blocks().for_each(|(block, _)| present[block] = true);
            environment.angular_blocks().for_each(|(block, _)| present[block] = true);
        }
        self.layout_of(present)
    }

    /// Overwrites `row` with an atom's descriptor. Its bits do not depend on the layout.
    pub fn forward<T: Real>(&self, isa: InstructionSet, environment: &Environment, layout: &Layout, row: &mut [T]) {
        assert_eq!(row.len(), layout.components.len());
        row.fill(T::zero());
        isa.run(Forward { descriptor: self, environment, layout, row });
    }

    /// From the gradient of some function by a `row`, overwrites its `gradients` by the vector to each neighbour, in
    /// the order that the environment was given.
    pub fn backward<T: Real>(
        &self,
        isa: InstructionSet,
        environment: &Environment,
        layout: &Layout,
        row: &[T],
        gradients: &mut [[f64; 3]],
    ) {
        assert!(row.len() == layout.components.len() && gradients.len() == environment.given);
        gradients.fill([0.0; 3]);
        isa.run(Backward { descriptor: self, environment, layout, row, gradients });
    }

    fn blocks(&self) -> usize {
        self.constants.species * (self.constants.species + 3) / 2
    }

    fn layout_of(&self, present: Vec<bool>) -> Layout {
        let (mut layout, mut first) = (Layout::default(), 0);
        for (block, present) in present.into_iter().enumerate() {
            let size = if block < self.constants.species { self.radial.size } else { self.angular.size } as u32;
            layout.starts.push(present.then_some(layout.components.len()));
            if present {
                layout.components.extend(first..first + size);
            }
            first += size;
        }
        layout
    }
}
