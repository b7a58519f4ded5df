//! The channel-wise polynomial, term by term.

use std::collections::BTreeMap;

use burn_tensor::backend::Backend;
use burn_tensor::{Int, Tensor};
use mlipd_models::program::{Kind, PolynomialOrder};

use super::{Executor, Place};

/// Terms of one degree. Each tensor has them along its axis 1.
pub(super) struct Terms<'a, B: Backend> {
    place: &'a Place<B>,
    coefficients: Tensor<B, 3>,
    components: Tensor<B, 1, Int>,
    /// For each place in a product: which variable stands there, and its value.
    factors: Vec<(Tensor<B, 1, Int>, Tensor<B, 3>)>,
}

impl<'a, B: Backend> Terms<'a, B> {
    /// `variables` holds the components of all inputs.
    pub fn all(
        executor: &'a Executor<B>,
        orders: &[PolynomialOrder],
        kinds: &[Kind],
        variables: &Tensor<B, 3>,
    ) -> Vec<Self> {
        let (place, mut groups) = (&executor.place, BTreeMap::<_, Vec<_>>::new());
        for (index, order) in orders.iter().enumerate() {
            order.terms.iter().for_each(|term| groups.entry((index, term.factors.len())).or_default().push(term));
        }
        let groups = groups.into_iter().map(|((order, degree), terms)| {
            let rows = place.indices(terms.iter().map(|term| term.row));
            let constants = place.floats(terms.iter().map(|term| term.constant).collect(), [1, terms.len(), 1]);
            let factors = (0..degree).map(|n| place.indices(terms.iter().map(|term| term.factors[n])));
            Self {
                place,
                coefficients: executor.matrices(&orders[order].weights, kinds).select(1, rows) * constants,
                components: place.indices(terms.iter().map(|term| term.component)),
                factors: factors.map(|which| (which.clone(), variables.clone().select(1, which))).collect(),
            }
        });
        groups.collect()
    }

    fn product(&self, start: Tensor<B, 3>, skipped: Option<usize>) -> Tensor<B, 3> {
        let kept = self.factors.iter().enumerate().filter(|(n, _)| Some(*n) != skipped);
        kept.fold(start, |product, (_, (_, factor))| product * factor.clone())
    }

    pub fn forward(&self, components: usize) -> Tensor<B, 3> {
        self.place.sum_into(components, 1, &self.components, self.product(self.coefficients.clone(), None))
    }

    /// The gradient of the variables through each place in the products.
    pub fn backward(&self, given: &Tensor<B, 3>, variables: usize) -> impl Iterator<Item = Tensor<B, 3>> {
        let pulled = given.clone().select(1, self.components.clone()) * self.coefficients.clone();
        let places = self.factors.iter().enumerate();
        places
            .map(move |(n, (which, _))| self.place.sum_into(variables, 1, which, self.product(pulled.clone(), Some(n))))
    }
}
