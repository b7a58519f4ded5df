//! The terms that add to the same numbers, with common factors taken out: `Σ trunk × (Σ scale × leaf)`.

use std::collections::{BTreeMap, HashMap};

use crate::segmented::terms::{Place, Term};

/// Its factors are offsets in the array of inputs. Trunks are products of vectors, and a leaf is one vector.
pub(super) struct Sum {
    pub output: usize,
    /// Whether the output has the mode. If not, the lanes are added up.
    pub wide: bool,
    pub lanes: usize,
    pub trunks: Vec<Trunk>,
    /// The scalars and the ends of the vectors that it reads are not beyond this, for one row.
    pub reach: usize,
}

pub(super) struct Trunk {
    pub vectors: Vec<usize>,
    /// The terms with a vector of their own and at most one scalar, which are nearly all.
    pub plain: Vec<Plain>,
    pub others: Vec<Other>,
}

pub(super) struct Plain {
    pub coefficient: f64,
    /// The array's 1, if it has none.
    pub scalar: usize,
    pub vector: usize,
}

pub(super) struct Other {
    pub coefficient: f64,
    pub scalars: Vec<usize>,
    pub vector: Option<usize>,
}

impl Sum {
    /// `locate` gives a place's offset, and whether it is a vector.
    pub fn new(terms: &[Term], locate: impl Fn(&Place) -> (usize, bool)) -> Self {
        let ((output, wide), lanes) = (locate(&terms[0].output), terms[0].extents.iter().product());
        let factors = |term: &Term, vectors: bool| {
            Vec::from_iter(term.factors.iter().map(&locate).filter(|factor| factor.1 == vectors).map(|factor| factor.0))
        };
        let choices = |term| {
            let vectors = factors(term, true);
            let different = (0..vectors.len()).filter(|&at| vectors.get(at + 1) != Some(&vectors[at]));
            Vec::from_iter(different.map(|at| ([&vectors[..at], &vectors[at + 1..]].concat(), Some(vectors[at]))))
        };
        // Each term joins the trunk that the most others could join.
        let (mut votes, mut trunks) = (HashMap::<_, usize>::new(), BTreeMap::new());
        terms.iter().flat_map(choices).for_each(|(trunk, _)| *votes.entry(trunk).or_default() += 1);
        for term in terms {
            let (vectors, vector) = choices(term).into_iter().max_by_key(|(trunk, _)| votes[trunk]).unwrap_or_default();
            let trunk =
                trunks.entry(vectors.clone()).or_insert(Trunk { vectors, plain: Vec::new(), others: Vec::new() });
            match (term.coefficient, factors(term, false), vector) {
                (coefficient, scalars, Some(vector)) if scalars.len() <= 1 => {
                    trunk.plain.push(Plain { coefficient, scalar: scalars.first().copied().unwrap_or(0), vector });
                }
                (coefficient, scalars, vector) => trunk.others.push(Other { coefficient, scalars, vector }),
            }
        }
        let ends = terms
            .iter()
            .flat_map(|term| &term.factors)
            .map(&locate)
            .map(|(at, vector)| at + if vector { lanes } else { 1 });
        Self { output, wide, lanes, trunks: trunks.into_values().collect(), reach: ends.fold(1, usize::max) }
    }
}
