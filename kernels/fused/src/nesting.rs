//! Taking common factors out of monomials, so that few branches and trunks are left.
//!
//! A polynomial is evaluated as `Σ trunk × (Σ branch × (Σ coefficient × leaf))`, so that every partial sum and
//! product stays in a register. Leaves and branches are single factors, and a trunk is whatever remains.

use std::collections::{BTreeMap, BinaryHeap};

/// A product of input components that adds to an output component.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Monomial {
    /// The output component.
    pub output: usize,
    /// Input components, counted through all input blocks.
    pub factors: Vec<usize>,
}

/// Some monomials in nested form.
#[derive(Debug, Clone)]
pub struct Nesting {
    /// The factor after these is the constant 1.
    pub variables: usize,
    monomials: Vec<Monomial>,
    /// For each output component.
    pub(crate) trunks: Vec<Vec<Trunk>>,
}

impl Nesting {
    pub(crate) fn new(variables: usize, outputs: usize, given: impl IntoIterator<Item = Monomial>) -> Self {
        let (mut by_output, mut monomials) = (vec![Vec::new(); outputs], Vec::new());
        for monomial in given {
            assert!(monomial.factors.iter().all(|&factor| factor < variables));
            by_output[monomial.output].push(monomial);
        }
        let trunks = by_output.into_iter().map(|given| nest(given, variables, &mut monomials)).collect();
        Self { variables, monomials, trunks }
    }

    /// In the order of the leaves, which is that of their coefficients.
    pub fn monomials(&self) -> &[Monomial] {
        &self.monomials
    }
}

/// A product of factors, times a sum of branches.
#[derive(Debug, Clone)]
pub(crate) struct Trunk {
    pub factors: Vec<u32>,
    /// Each one's factor, and its number of leaves.
    pub branches: Vec<(u32, u32)>,
    /// The factor of each leaf, branch after branch.
    pub leaves: Vec<u32>,
}

/// Sorted factors, with what they multiply.
type Product<V> = (Vec<u32>, V);

/// Shared factors, and each member's own factor with what it multiplies.
type Group<V> = Product<Vec<(u32, V)>>;

/// Appends the monomials to `order` in the order of their leaves. `one` is the factor that pads the short ones.
fn nest(monomials: Vec<Monomial>, one: usize, order: &mut Vec<Monomial>) -> Vec<Trunk> {
    let padded = |monomial: Monomial| {
        let mut factors: Vec<u32> = monomial.factors.iter().map(|&factor| factor as u32).collect();
        factors.sort_unstable();
        factors.resize(factors.len().max(3), one as u32);
        (factors, monomial)
    };
    let trunk = |(factors, mut branches): Group<Vec<(u32, Monomial)>>| {
        // Loops of equal length in a row are easier to predict.
        branches.sort_by_key(|(_, leaves)| leaves.len());
        let sizes = branches.iter().map(|(factor, leaves)| (*factor, leaves.len() as u32)).collect();
        let (leaves, monomials): (_, Vec<_>) = branches.into_iter().flat_map(|(_, leaves)| leaves).unzip();
        order.extend(monomials);
        Trunk { factors, branches: sizes, leaves }
    };
    group(group(monomials.into_iter().map(padded).collect())).into_iter().map(trunk).collect()
}

/// Gathers products that differ in one factor, always taking the largest such group that is left.
fn group<V>(products: Vec<Product<V>>) -> Vec<Group<V>> {
    let mut candidates = BTreeMap::<Vec<u32>, BTreeMap<usize, u32>>::new();
    for (index, (factors, _)) in products.iter().enumerate() {
        for (position, &own) in factors.iter().enumerate() {
            candidates.entry([&factors[..position], &factors[position + 1..]].concat()).or_default().insert(index, own);
        }
    }
    let mut left: Vec<Option<V>> = products.into_iter().map(|(_, value)| Some(value)).collect();
    let mut queue: BinaryHeap<_> = candidates.into_iter().map(|(shared, all)| (all.len(), shared, all)).collect();
    let mut groups = Vec::new();
    while let Some((count, shared, mut members)) = queue.pop() {
        members.retain(|&index, _| left[index].is_some());
        if members.len() == count {
            groups.push((
                shared,
                members.into_iter().filter_map(|(index, own)| Some((own, left[index].take()?))).collect(),
            ));
        } else if !members.is_empty() {
            queue.push((members.len(), shared, members));
        }
    }
    groups
}
