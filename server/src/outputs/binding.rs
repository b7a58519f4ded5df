//! What a model gives a structure's atoms when each is alone.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use mlipd_atoms::{Cell, Condition, Structure, element};
use mlipd_proto::MessageError;

use super::Sequel;
use crate::RequestError;

impl Sequel {
    /// Each atom is neutral and, for a model that reads the spin, in its ground state.
    pub(super) async fn isolated_energy(&self) -> Result<f64, RequestError> {
        let mut counts = BTreeMap::<u32, f64>::new();
        self.structure.numbers().iter().for_each(|&number| *counts.entry(number).or_default() += 1.0);
        let energies = counts.into_iter().map(async |(number, count)| {
            let atom = Structure::new(vec![number], vec![[0.0; 3]], Cell::default())
                .and_then(|atom| atom.with_condition(Condition::Spin, element::multiplicity(number).map(f64::from)));
            match self.ask(&self.model.batcher, atom.map_err(MessageError::from)?.into()).await {
                Err(RequestError::Card(error)) => Err(RequestError::Isolated { number, error }),
                other => Ok(count * other?.energy),
            }
        });
        Ok(try_join_all(energies).await?.into_iter().sum())
    }
}
