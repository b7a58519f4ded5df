//! Grimme's DFT-D3 dispersion correction (Grimme, Antony, Ehrlich and Krieg, J. Chem. Phys. 132, 154104, 2010).
//!
//! One pass gives the coordination numbers, which fix each pair's C₆. The next gives the energy, with its derivatives
//! by the positions and by those numbers, and the last turns the latter into forces too.

mod functionals;
mod images;
mod pairs;
mod settings;
mod tables;
mod triples;

use std::collections::BTreeMap;
use std::ops::AddAssign;

use mlipd_atoms::{Array, COINCIDENT, Output, Prediction, element};
use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::dispersion::{Cutoff, Sums, Switch};

pub use self::settings::{Damping, Settings};
use self::tables::{ELEMENTS, TABLES, Tables, Weights};
use crate::search::{BLOCK, Neighbourhood, Search, WIDEST};
use crate::terms::{Context, Input, Needs, Part, Term, TermError};

/// In Å. Forces that are to be differenced fade over this width at a sharp cutoff. A switch of the energy would add its
/// own curvature, which grows as it narrows.
const FADING: f64 = 0.3;

/// What an atom takes for each neighbour: for the energy, and for the count with its gradient.
const PAIR_NANOSECONDS: [f64; 2] = [3.0, 6.0];
/// What the atoms of a block take together for each image, in a pass.
const IMAGE_NANOSECONDS: f64 = 40.0;
/// What an atom takes for each element of the structure.
const ELEMENT_NANOSECONDS: f64 = 400.0;
const ATOM_BYTES: f64 = 640.0;

/// The term.
#[derive(Debug, Clone)]
pub struct D3 {
    damping: Damping,
    /// s6 and s8.
    scales: [f64; 2],
    /// a1 and a2, or rs6 and rs8.
    radii: [f64; 2],
    alpha: f64,
    cutoff: f64,
    coordination_cutoff: f64,
    three_body: Option<ThreeBody>,
    smoothing: f64,
}

#[derive(Debug, Clone, Copy)]
struct ThreeBody {
    /// s9.
    scale: f64,
    cutoff: f64,
}

impl D3 {
    /// Checks the settings.
    pub fn new(settings: &Settings) -> Result<Self, TermError> {
        settings.check()
    }

    fn cutoffs(&self) -> impl Iterator<Item = f64> {
        [self.cutoff, self.coordination_cutoff].into_iter().chain(self.three_body.map(|term| term.cutoff))
    }
}

impl Term for D3 {
    fn needs(&self, input: &Input, neighbours: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        let numbers = input.structure.numbers();
        if let Some(atom) = numbers.iter().position(|&number| !(1..=ELEMENTS as u32).contains(&number)) {
            return Err(TermError::Invalid(format!(
                "atom {atom} is {}, which D3 does not cover (it covers H-Pu)",
                element::name(numbers[atom])
            )));
        }
        let atoms = numbers.len() as f64;
        let elements = f64::from(numbers.iter().fold(0u128, |set, number| set | 1 << number).count_ones());
        let [pairs, counts] = [self.cutoff, self.coordination_cutoff].map(neighbours);
        // Atoms far apart share no block.
        let close = if self.cutoff < WIDEST / 2.0 { pairs } else { neighbours(WIDEST / 2.0) };
        let block = atoms.min(BLOCK as f64).min(1.0 + close);
        let images = (pairs + 2.0 * counts) / block;
        let each = PAIR_NANOSECONDS[0] * pairs + PAIR_NANOSECONDS[1] * counts + IMAGE_NANOSECONDS * images;
        let triples = self.three_body.map(|term| triples::needs(atoms, elements, neighbours(term.cutoff)));
        let triples = triples.unwrap_or_default();
        Ok(Needs {
            reach: self.cutoffs().fold(0.0, f64::max),
            nanoseconds: atoms * (each + ELEMENT_NANOSECONDS * elements) + triples.nanoseconds,
            bytes: atoms * ATOM_BYTES,
            thread_bytes: triples.thread_bytes,
        })
    }

    fn evaluate(&self, input: &Input, context: &Context) -> Result<Vec<Part>, TermError> {
        let &Context { search, isa, threads, .. } = context;
        let job = Job { d3: self, input, tables: &TABLES, search, places: search.places(), isa, threads };
        let weights: Vec<Weights> =
            (0..).zip(job.counts().atoms).map(|(atom, count)| job.tables.weights(job.element(atom), count)).collect();
        let mut totals = job.pairs(&weights);
        if let Some(term) = self.three_body {
            totals.add(job.triples(term, &weights));
        }
        totals.add(job.count_gradients(&totals.atoms));
        Ok(vec![Part { name: "d3", prediction: prediction(input, totals) }])
    }
}

/// The term at work on one structure.
struct Job<'a> {
    d3: &'a D3,
    input: &'a Input<'a>,
    tables: &'a Tables,
    search: &'a Search,
    /// Each atom's, in the search's order.
    places: Vec<u32>,
    isa: InstructionSet,
    threads: usize,
}

impl Job<'_> {
    /// As the tables count them.
    fn element(&self, atom: u32) -> usize {
        self.input.structure.numbers()[atom as usize] as usize - 1
    }

    /// For a neighbourhood that reaches to `end`.
    fn cutoff(&self, end: f64, near: &Neighbourhood) -> Cutoff {
        let switch = match self.d3.smoothing {
            0.0 => self.input.differenced.then_some(Switch { end, width: FADING, exerts: false }),
            width => Some(Switch { end, width, exerts: true }),
        };
        Cutoff { least: COINCIDENT * COINCIDENT, limit: near.limit, switch }
    }
}

/// The sums of a pass.
struct Totals<R> {
    /// Their virials are complete only if those were asked for.
    atoms: Vec<R>,
    /// Of all atoms, for what is the same at both ends of a pair: the energy and the virial.
    whole: R,
}

impl<R: AddAssign + Default + Copy> Totals<R> {
    fn new(atoms: usize) -> Self {
        Self { atoms: vec![R::default(); atoms], whole: R::default() }
    }

    fn add_shares(&mut self, shares: impl IntoIterator<Item = (u32, R)>) {
        shares.into_iter().for_each(|(atom, share)| self.atoms[atom as usize] += share);
    }

    fn add(&mut self, other: Self) {
        self.add_shares((0..).zip(other.atoms));
        self.whole += other.whole;
    }
}

fn prediction(input: &Input, Totals { atoms: sums, whole }: Totals<Sums>) -> Prediction {
    let (mut arrays, volume) = (BTreeMap::new(), input.structure.cell().volume());
    if let Some(volume) = volume.filter(|_| input.outputs.has(Output::Stresses)) {
        let values = sums.iter().flat_map(|sums| sums.virial.map(|virial| virial / volume)).collect();
        arrays.insert(Output::Stresses, Array::new(&[sums.len(), 6], values));
    }
    Prediction {
        energy: whole.energy,
        energies: sums.iter().map(|sums| sums.energy).collect(),
        forces: sums.iter().map(|sums| sums.force).collect(),
        stress: volume.map(|volume| whole.virial.map(|virial| virial / volume)),
        arrays,
    }
}
