//! Products of the components of some irreps that themselves rotate as an irrep.

use std::collections::BTreeMap;

use crate::{Irrep, wigner};

/// Smaller constants are the rounding noise of zeros.
pub const NOISE: f64 = 1e-12;

/// One way to couple some factors, one after another.
#[derive(Debug, Clone)]
pub struct Coupled {
    /// How it rotates.
    pub irrep: Irrep,
    /// For each component, the constant of each monomial. A monomial is its variables, sorted.
    pub components: Vec<BTreeMap<Vec<usize>, f64>>,
}

impl Coupled {
    /// The product of no factors.
    pub fn one() -> Self {
        Self { irrep: Irrep::SCALAR, components: vec![[(Vec::new(), 1.0)].into()] }
    }

    /// The part `irrep` of its product with a `factor` whose components are the variables from `first` on.
    pub fn times(&self, factor: Irrep, first: usize, irrep: Irrep) -> Self {
        let (d2, d3) = (factor.components(), irrep.components());
        let mut components = vec![BTreeMap::new(); d3];
        let constants = wigner::coupling([self.irrep.degree, factor.degree, irrep.degree]).into_iter().enumerate();
        for (index, constant) in constants.filter(|(_, constant)| *constant != 0.0) {
            for (factors, earlier) in &self.components[index / (d2 * d3)] {
                let mut factors = [&factors[..], &[first + index / d3 % d2]].concat();
                factors.sort_unstable();
                *components[index % d3].entry(factors).or_default() += earlier * constant;
            }
        }
        Self { irrep, components }
    }
}
