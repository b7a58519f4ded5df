//! Segmented polynomials: from a descriptor and a call to a plan that a back end runs.

mod call;
mod descriptor;
mod index;
mod method;
pub(crate) mod pieces;
mod steps;
pub(crate) mod terms;

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use self::call::Options;
pub(crate) use self::call::{Job, Rows};
use self::descriptor::Descriptor;
pub use self::descriptor::{Operand, Path, Product};
pub use self::index::Index;
pub use self::method::Method;
pub(crate) use self::method::{Form, Plan};
use crate::error::Result;

/// Outputs that are sums of products of the inputs' segments, for each row of a batch.
///
/// It is valid by construction, also when serde reads it. Clones are cheap, and share the plans that calls have made.
/// The [crate's page](crate) has examples.
#[derive(Clone)]
pub struct SegmentedPolynomial(Arc<Shared>);

struct Shared {
    descriptor: Descriptor,
    plans: Mutex<HashMap<method::Request, Result<Arc<Plan>>>>,
    backward: OnceLock<SegmentedPolynomial>,
    /// The backward of each output alone.
    backward_of: Vec<OnceLock<SegmentedPolynomial>>,
}

impl SegmentedPolynomial {
    /// Checks that the products agree with the operands.
    pub fn new(inputs: Vec<Operand>, outputs: Vec<Operand>, products: Vec<Product>) -> Result<Self> {
        Descriptor::new(inputs, outputs, products).checked().map(Self::of)
    }

    fn of(descriptor: Descriptor) -> Self {
        let backward_of = descriptor.outputs.iter().map(|_| OnceLock::new()).collect();
        Self(Arc::new(Shared { descriptor, plans: Mutex::default(), backward: OnceLock::new(), backward_of }))
    }

    /// What it takes.
    pub fn inputs(&self) -> &[Operand] {
        &self.0.descriptor.inputs
    }

    /// What it gives.
    pub fn outputs(&self) -> &[Operand] {
        &self.0.descriptor.outputs
    }

    /// What it sums.
    pub fn products(&self) -> &[Product] {
        &self.0.descriptor.products
    }

    /// The polynomial that takes the inputs and then a gradient for each output, and gives one for each input.
    pub fn backward(&self) -> Self {
        self.0.backward.get_or_init(|| Self::of(self.0.descriptor.backward(0..self.outputs().len()))).clone()
    }

    fn backward_of(&self, output: usize) -> Self {
        self.0.backward_of[output].get_or_init(|| Self::of(self.0.descriptor.backward(output..output + 1))).clone()
    }
}

impl PartialEq for SegmentedPolynomial {
    fn eq(&self, other: &Self) -> bool {
        self.0.descriptor == other.0.descriptor
    }
}

impl fmt::Debug for SegmentedPolynomial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [inputs, outputs] =
            [self.inputs(), self.outputs()].map(|all| Vec::from_iter(all.iter().map(Operand::size)));
        let paths: usize = self.products().iter().map(|product| product.paths.len()).sum();
        write!(f, "SegmentedPolynomial({inputs:?} -> {outputs:?}, {paths} paths)")
    }
}

impl Serialize for SegmentedPolynomial {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.descriptor.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SegmentedPolynomial {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Descriptor::deserialize(deserializer)?.checked().map(Self::of).map_err(serde::de::Error::custom)
    }
}
