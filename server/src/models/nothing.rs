//! The model that has no energy, for terms alone.

use mlipd_atoms::{AtomEnergy, Card, DeviceError, Potential, Precision, Prediction, Sums, System, element};
use mlipd_engine::cpu::Footprint;
use mlipd_models::source::sha256;

/// What requests and command lines call it. Every server answers to it.
pub const NO_MODEL: &str = "none";

pub(crate) struct Nothing;

impl Nothing {
    /// The structure and its results, each term's among them.
    pub const FOOTPRINT: Footprint = Footprint { atom: 512, edge: 1 };

    pub fn card(name: &str) -> Card {
        Card {
            name: name.to_owned(),
            architecture: NO_MODEL.to_owned(),
            elements: (1..).take_while(|&number| element::symbol(number).is_some()).collect(),
            cutoff: Some(0.0),
            heads: vec!["Default".to_owned()],
            precision: Precision::Float64,
            sha256: sha256(&[]),
            outputs: mlipd_models::OUTPUTS,
            conservative: Some(true),
            members: 1,
            ..Card::default()
        }
    }
}

impl Potential for Nothing {
    fn evaluate(&self, batch: &[System], _: usize) -> Result<Vec<Prediction>, DeviceError> {
        let zero = |system| Sums::predict(system, |_, _| AtomEnergy { reference: 0.0, interaction: 0.0 });
        Ok(batch.iter().map(zero).collect())
    }

    fn release(&self) {}
}
