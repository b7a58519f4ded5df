//! What a model has already that a term would count again. No checkpoint says, so this goes by names.

use std::fmt;
use std::str::FromStr;

use mlipd_atoms::Card;
use mlipd_physics::terms::{TermError, Terms};

use crate::Origin;

/// How the heads begin that are named after data with dispersion: SPICE has D3, OMol25 VV10, and OMC25, ODAC and OC25 D3.
const HEADS_WITH_DISPERSION: [&str; 5] = ["spice", "omol", "omc", "odac", "oc25"];

/// A part of the energy that a term adds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interaction {
    /// In its training data, or as a term of its own.
    Dispersion,
    /// As a sum over charges of its own.
    Coulomb,
}

impl FromStr for Interaction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "dispersion" => Ok(Self::Dispersion),
            "coulomb" => Ok(Self::Coulomb),
            _ => Err("use dispersion or coulomb"),
        }
    }
}

impl fmt::Display for Interaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Dispersion => "dispersion",
            Self::Coulomb => "long-range electrostatics",
        })
    }
}

/// What a head of a model is known to include.
pub(super) fn known(origin: &Origin, card: &Card, head: &str) -> Vec<Interaction> {
    let aimnet = card.architecture.starts_with("AIMNet2");
    let by_origin = match origin {
        Origin::Native(sources, _) => sources.iter().any(|source| source.entry().is_some_and(|entry| entry.dispersion)),
        Origin::Python(settings) => {
            let model = settings.options.get("model").and_then(|model| model.as_str()).unwrap_or_default();
            settings.adapter == "orb" && (model.contains("-d3") || model.contains("mol"))
        }
        Origin::Nothing => false,
    };
    let by_head = HEADS_WITH_DISPERSION.iter().any(|start| head.to_lowercase().starts_with(start));
    let all = [(Interaction::Dispersion, aimnet || by_origin || by_head), (Interaction::Coulomb, aimnet)];
    all.into_iter().filter_map(|(interaction, included)| included.then_some(interaction)).collect()
}

/// Refuses a term that adds what a head of a model includes.
pub(super) fn check(terms: &Terms, included: &[Interaction], card: &Card, head: usize) -> Result<(), TermError> {
    let added = [
        (Interaction::Dispersion, terms.d3.is_some(), "D3"),
        (Interaction::Coulomb, terms.coulomb.is_some(), "Coulomb"),
    ];
    let Some((interaction, _, term)) = added.into_iter().find(|(each, given, _)| *given && included.contains(each))
    else {
        return Ok(());
    };
    let head = if card.heads.len() > 1 { format!("head {:?} of ", card.heads[head]) } else { String::new() };
    Err(TermError::Invalid(format!(
        "{head}model {:?} includes {interaction} already, which the {term} term would count twice; if it does not, \
         set its key `includes` in the server's configuration",
        card.name
    )))
}
