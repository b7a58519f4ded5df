//! The terms of one request: weighing them, running them, and adding them to a model's prediction.

mod term;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use mlipd_atoms::vector::{add, subtract};
use mlipd_atoms::{Lattice, Output, Outputs, Prediction, Structure, System, mean_neighbours};
use mlipd_fused::cpu::{InstructionSet, return_free_memory};

pub(crate) use self::term::{Context, Input, Term};
pub use self::term::{Needs, Part, PointCharges, TermError};
use crate::coulomb::{self, Coulomb};
use crate::d3::D3;
use crate::emle::Emle;
use crate::search::{BLOCK, STEP_NANOSECONDS, Search};

/// What the search takes for an atom.
const SEARCH_NANOSECONDS: f64 = 300.0;
const SEARCH_BYTES: f64 = 128.0;

/// A thread takes about this much for each image around a block, with a term's own arrays.
const IMAGE_BYTES: f64 = 512.0;

/// Some terms, and what they read beside the structure. There is at most one of each kind.
#[derive(Debug, Clone, Default)]
#[allow(missing_docs)]
pub struct Terms {
    pub d3: Option<D3>,
    pub coulomb: Option<Coulomb>,
    pub emle: Option<Emle>,
    /// Finite, and one for each atom or none.
    pub charges: Arc<[f64]>,
    pub point_charges: Arc<PointCharges>,
    /// Whether their forces are to be differenced, for second derivatives.
    pub differenced: bool,
}

/// Where terms run, and the most that they may take for one structure.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Means {
    pub isa: InstructionSet,
    /// Of rayon's current pool. With 1, they stay on the calling thread.
    pub threads: usize,
    /// Of one core.
    pub nanoseconds: f64,
    pub bytes: f64,
}

/// A structure that the terms have the means for, with the search that they share.
pub struct Prepared(Search);

/// Frees the working memory that terms keep from call to call.
pub fn release() {
    coulomb::release();
    return_free_memory();
}

impl Terms {
    fn each(&self) -> impl Iterator<Item = &dyn Term> {
        let all: [Option<&dyn Term>; 3] = [
            self.d3.as_ref().map(|term| term as _),
            self.coulomb.as_ref().map(|term| term as _),
            self.emle.as_ref().map(|term| term as _),
        ];
        all.into_iter().flatten()
    }

    fn input<'a>(&'a self, structure: &'a Structure, outputs: Outputs) -> Input<'a> {
        let Self { charges, point_charges, differenced, .. } = self;
        Input { structure, charges, point_charges, outputs, differenced: *differenced }
    }

    /// The same for a structure whose coordinates are now counted from `origin`, for its second derivatives.
    pub fn differenced_from(&self, origin: [f64; 3]) -> Self {
        let positions = self.point_charges.positions.iter().map(|&position| subtract(position, origin)).collect();
        let point_charges = Arc::new(PointCharges { positions, charges: self.point_charges.charges.clone() });
        Self { point_charges, differenced: true, ..self.clone() }
    }

    /// Refuses what can be refused without a search, and says about what the rest takes if its density is even.
    pub fn needs(&self, structure: &Structure, outputs: Outputs, means: Means) -> Result<Needs, TermError> {
        let lattice = Lattice::new(structure.cell());
        let neighbours = |cutoff| mean_neighbours(structure, &lattice, cutoff);
        self.weigh(&self.input(structure, outputs), means, &neighbours, &neighbours)
    }

    /// What the caller should know about the result for a structure.
    pub fn warning(&self, structure: &Structure) -> Option<String> {
        self.coulomb.as_ref()?.warning(&self.input(structure, Outputs::default()))
    }

    /// Searches a structure that has passed [`Self::needs`], and refuses it if it takes more than that said, and too much.
    pub fn prepare(&self, structure: &Structure, outputs: Outputs, means: Means) -> Result<Prepared, TermError> {
        let (input, search) = (self.input(structure, outputs), Search::new(structure));
        let known = RefCell::new(BTreeMap::new());
        let bound = |cutoff: f64| {
            *known.borrow_mut().entry(cutoff.to_bits()).or_insert_with(|| search.bound(cutoff, means.nanoseconds))
        };
        let exact = |cutoff| match bound(cutoff).typical {
            images if images * (structure.atoms() as f64) < means.nanoseconds => {
                search.neighbours(cutoff, means.threads)
            }
            images => images,
        };
        // Counting takes a third as long as a sum does, and the bound is nearly always enough.
        let most = |cutoff| bound(cutoff).most;
        self.weigh(&input, means, &|cutoff| bound(cutoff).typical, &most)
            .or_else(|_| self.weigh(&input, means, &exact, &most))?;
        Ok(Prepared(search))
    }

    /// With the images around a typical atom, and around the one that has most.
    fn weigh(
        &self,
        input: &Input,
        means: Means,
        typical: &dyn Fn(f64) -> f64,
        most: &dyn Fn(f64) -> f64,
    ) -> Result<Needs, TermError> {
        let (atoms, lattice) = (input.structure.atoms() as f64, Lattice::new(input.structure.cell()));
        let mut all = Needs::default();
        for term in self.each() {
            let Needs { reach, nanoseconds, bytes, thread_bytes } = term.needs(input, typical)?;
            all = Needs {
                reach: all.reach.max(reach),
                nanoseconds: all.nanoseconds + nanoseconds,
                bytes: all.bytes + bytes,
                thread_bytes: all.thread_bytes + thread_bytes,
            };
        }
        let tries = (atoms / BLOCK as f64).ceil() * Search::translations(&lattice, all.reach);
        all.nanoseconds += atoms * SEARCH_NANOSECONDS + tries * STEP_NANOSECONDS;
        all.thread_bytes += IMAGE_BYTES * most(all.reach);
        all.bytes += atoms * SEARCH_BYTES + atoms.min(means.threads as f64) * all.thread_bytes;
        let remedy =
            "ask for shorter cutoffs or less accuracy, fix fewer settings, or check that positions and cell are in Å";
        let amount = |value: f64, unit| match value {
            ..1e6 => format!("about {value:.0} {unit}"),
            _ => format!("far too many {unit}"),
        };
        // Written so that what is not a number is refused too.
        match (all.nanoseconds <= means.nanoseconds, all.bytes <= means.bytes) {
            (false, _) => Err(TermError::TooLarge(format!(
                "the terms would take {} of one core for this structure, more than the {} that this server's max_edges \
                 allows; {remedy}",
                amount((all.nanoseconds / 1e9).ceil(), "seconds"),
                means.nanoseconds / 1e9
            ))),
            (_, false) => Err(TermError::TooLarge(format!(
                "the terms would take {} for this structure, more than the {:.0} that this server has for one; {remedy}",
                amount((all.bytes / 1e6).ceil(), "megabytes"),
                means.bytes / 1e6
            ))),
            _ => Ok(all),
        }
    }

    /// The terms' parts for the system that was prepared, whose neighbour list has the `cutoff`.
    ///
    /// `descriptors` are ANI-2x's, if the model has computed those.
    pub fn evaluate(
        &self,
        Prepared(search): &Prepared,
        (system, cutoff): (&System, f64),
        descriptors: Option<&[f64]>,
        means: Means,
    ) -> Result<Vec<Part>, TermError> {
        if cutoff == 0.0 {
            search.check(means.threads)?;
        }
        let context = Context { search, system, cutoff, descriptors, isa: means.isa, threads: means.threads };
        let input = self.input(&system.structure, system.outputs);
        let parts = self.each().map(|term| term.evaluate(&input, &context));
        Ok(parts.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }
}

impl Part {
    /// Adds it to a total. What the model lacks, as stress or per-atom energies, stays absent.
    pub fn add_to(&self, total: &mut Prediction) {
        let own = &self.prediction;
        let sum = |total: &mut [f64], own: &[f64]| total.iter_mut().zip(own).for_each(|(total, own)| *total += own);
        total.energy += own.energy;
        sum(&mut total.energies, &own.energies);
        total.forces.iter_mut().zip(&own.forces).for_each(|(total, &own)| *total = add(*total, own));
        total.stress.iter_mut().zip(&own.stress).for_each(|(total, own)| sum(total, own));
        if let Some(total) = total.arrays.get_mut(&Output::InteractionEnergy) {
            total.values[0] += own.energy;
        }
        for (&output, own) in &own.arrays {
            match total.arrays.get_mut(&output) {
                Some(total) => sum(&mut total.values, &own.values),
                None if output == Output::Stresses => {}
                None => drop(total.arrays.insert(output, own.clone())),
            }
        }
    }
}
