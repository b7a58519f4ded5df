//! What must hold of an [`Ani`] before it is run, whatever its fields hold.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use mlipd_atoms::element;

use super::{Ani, Layer};

/// ANI-2x has 8 members, of 4 layers with at most 256 outputs, on 1,008 inputs, and 14 million weights in all.
pub(super) const MAX_MEMBERS: usize = 32;
pub(super) const MAX_LAYERS: usize = 16;
pub(super) const MAX_WIDTH: usize = 8192;
pub(super) const MAX_WEIGHTS: usize = 1 << 27;

/// The longest list of one constant.
const MAX_CONSTANTS: usize = 64;

/// Kernels round a layer's inputs and outputs up to at most a multiple of this.
const PADDING: usize = 16;

impl Ani {
    /// Checks that it is consistent, finite and of a bounded size. Its other methods and its potential rely on that.
    pub fn check(&self) -> Result<(), String> {
        self.check_descriptor()?;
        let species = self.elements.len();
        if self.self_energies.len() != species {
            return Err(format!("there are {} self energies for {species} elements", self.self_energies.len()));
        }
        within("a self energy", &self.self_energies, -1e6..=1e6)?;
        count("members", self.members.len(), 1..=MAX_MEMBERS)?;
        let mut weights = 0;
        for (member, networks) in self.members.iter().enumerate() {
            if networks.len() != species {
                return Err(format!("member {member} has {} networks for {species} elements", networks.len()));
            }
            for (layers, &number) in networks.iter().zip(&self.elements) {
                let place =
                    |problem| format!("in the network of member {member} for {}, {problem}", element::name(number));
                weights += self.check_network(layers).map_err(place)?;
                count("weights", weights, 1..=MAX_WEIGHTS)?;
            }
        }
        self.check_parameters()
    }

    /// The elements and the descriptor's constants.
    pub(super) fn check_descriptor(&self) -> Result<(), String> {
        let mut seen = BTreeSet::new();
        for &number in &self.elements {
            if element::symbol(number).is_none() || !seen.insert(number) {
                return Err(format!("{} is not an element, or is listed twice", element::name(number)));
            }
        }
        if seen.is_empty() {
            return Err("there are no elements".to_owned());
        }
        within("Rcr", &[self.radial.cutoff], 0.5..=20.0)?;
        // TorchANI looks for angular neighbours among the radial ones, so a longer Rca has no agreed meaning.
        within("Rca", &[self.angular.cutoff], 0.5..=self.radial.cutoff)?;
        for (name, values, range) in [
            ("EtaR", &self.radial.etas, 0.0..=1e4),
            ("ShfR", &self.radial.shifts, -100.0..=100.0),
            ("EtaA", &self.angular.etas, 0.0..=1e4),
            ("ShfA", &self.angular.shifts, -100.0..=100.0),
            // Below 1 the slope is unbounded.
            ("Zeta", &self.zetas, 1.0..=1e3),
            ("ShfZ", &self.angles, -10.0..=10.0),
        ] {
            count(&format!("values of {name}"), values.len(), 1..=MAX_CONSTANTS)?;
            within(name, values, range)?;
        }
        count("components of the descriptor", self.descriptor_size(), 1..=MAX_WIDTH)
    }

    /// Returns the number of its weights, with their padding.
    fn check_network(&self, layers: &[Layer]) -> Result<usize, String> {
        count("layers", layers.len(), 2..=MAX_LAYERS)?;
        let shape = |index: usize| match self.parameters.get(index) {
            Some(parameter) => Ok(parameter.shape.as_slice()),
            None => Err(format!("there is no parameter {index}")),
        };
        let (mut width, mut weights) = (self.descriptor_size(), 0);
        for (index, layer) in layers.iter().enumerate() {
            let (&[outputs, inputs], &[biases]) = (shape(layer.weights)?, shape(layer.biases)?) else {
                return Err(format!("layer {index} is not a matrix with a vector of biases"));
            };
            if inputs != width || biases != outputs {
                return Err(format!(
                    "layer {index} has {outputs} × {inputs} weights and {biases} biases, for {width} inputs"
                ));
            }
            count("outputs of a layer", outputs, 1..=MAX_WIDTH)?;
            weights += inputs.next_multiple_of(PADDING) * outputs.next_multiple_of(PADDING);
            width = outputs;
        }
        if width == 1 { Ok(weights) } else { Err(format!("the last layer has {width} outputs, not 1")) }
    }

    /// Once the layers are checked. Each parameter must serve one layer, so that the layers bound them all.
    fn check_parameters(&self) -> Result<(), String> {
        let layers = self.members.iter().flatten().flatten();
        let mut used: Vec<_> = layers.flat_map(|layer| [layer.weights, layer.biases]).collect();
        used.sort_unstable();
        if !used.into_iter().eq(0..self.parameters.len()) {
            return Err("a parameter belongs to no layer, or to several".to_owned());
        }
        let mut names = BTreeSet::new();
        for parameter in &self.parameters {
            let problem = if !names.insert(&parameter.name) {
                "is there twice"
            } else if parameter.values.len() != parameter.shape.iter().product::<usize>() {
                "has more or fewer values than its shape"
            } else if !parameter.values.iter().all(|value| (value as f32).is_finite()) {
                "has a value that is not finite in float32"
            } else {
                continue;
            };
            return Err(format!("the parameter {} {problem}", super::text::quoted(&parameter.name)));
        }
        Ok(())
    }
}

pub(super) fn count(what: &str, found: usize, range: RangeInclusive<usize>) -> Result<(), String> {
    match range.contains(&found) {
        true => Ok(()),
        false => Err(format!("the number of {what} is {found}, not from {} to {}", range.start(), range.end())),
    }
}

fn within(what: &str, values: &[f64], range: RangeInclusive<f64>) -> Result<(), String> {
    match values.iter().find(|value| !range.contains(value)) {
        None => Ok(()),
        Some(value) => Err(format!("{what} is {value:?}, not from {} to {}", range.start(), range.end())),
    }
}
