//! A loaded model of any kind, and its card.

use std::sync::Arc;

use mlipd_atoms::{Card, Output, Outputs, Precision};
use serde::{Deserialize, Serialize};

use crate::ani::Ani;
use crate::program::{Function, Operation, Parameter};
use crate::source::Licence;
use crate::{ImportError, Program, Result};

/// What every model that mlipd runs itself can be asked for.
pub const OUTPUTS: Outputs = {
    use Output::*;
    Outputs::of(&[
        Energy,
        Forces,
        Stress,
        Energies,
        Stresses,
        InteractionEnergy,
        BindingEnergy,
        Hessian,
        HessianProducts,
        Graph,
    ])
};

/// What a model computes.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Definition {
    /// It runs on every device.
    Program(Arc<Program>),
    /// It runs on the CPU.
    Ani(Arc<Ani>),
}

/// A model, and what is known of its file.
#[derive(Debug)]
pub struct Model {
    /// What it computes.
    pub definition: Definition,
    /// The SHA-256 of its file, in hexadecimal.
    pub sha256: String,
    /// That of the checkpoint that its file was converted from.
    pub converted_from: Option<String>,
    /// That of the checkpoint that it was tuned from, however many times.
    pub trained_from: Option<String>,
    /// Known for models of the catalogue.
    pub licence: Option<Licence>,
}

impl Definition {
    /// Its program, if it has one.
    pub fn program(&self) -> Option<&Arc<Program>> {
        match self {
            Self::Program(program) => Some(program),
            Self::Ani(_) => None,
        }
    }

    /// Whether an activation's first or second derivative jumps, as some one of them then does every few mÅ.
    pub fn has_kinks(&self) -> bool {
        let Self::Program(program) = self else { return true };
        let of_nodes = program.graph.nodes.iter().filter_map(|node| match node.operation {
            Operation::Activation { activation, .. } => Some(activation),
            _ => None,
        });
        let layers = program.graph.networks.iter().flat_map(|network| &network.layers);
        let mut all = of_nodes.chain(layers.filter_map(|layer| layer.activation));
        all.any(|activation| matches!(activation.function, Function::Relu | Function::Elu | Function::Abs))
    }

    /// Its tensors.
    pub fn parameters(&self) -> &[Parameter] {
        match self {
            Self::Program(program) => &program.graph.parameters,
            Self::Ani(ani) => &ani.parameters,
        }
    }

    /// Gives it the tensors that its description lacks, and checks the whole.
    pub(crate) fn complete(&mut self, parameters: Vec<Parameter>) -> Result<()> {
        match self {
            Self::Program(program) => {
                Arc::make_mut(program).graph.parameters = parameters;
                program.check().map_err(ImportError::Malformed)?;
                program.check_size()
            }
            Self::Ani(ani) => {
                Arc::make_mut(ani).parameters = parameters;
                ani.check().map_err(ImportError::Malformed)
            }
        }
    }
}

impl Model {
    /// With nothing known of its file yet.
    pub fn new(definition: Definition) -> Self {
        Self { definition, sha256: String::new(), converted_from: None, trained_from: None, licence: None }
    }

    /// Its card, when it is served under a name and in a precision.
    pub fn card(&self, name: &str, precision: Precision) -> Card {
        let own = match &self.definition {
            Definition::Program(program) => Card {
                architecture: program.architecture.clone(),
                elements: program.elements.clone(),
                cutoff: Some(program.cutoff),
                heads: program.heads.clone(),
                conditions: program.conditions(),
                embedding: program.embedding(),
                properties: program.properties.iter().map(|property| property.name.clone()).collect(),
                ..Card::default()
            },
            Definition::Ani(ani) => Card {
                architecture: "ANI".to_owned(),
                elements: ani.elements.clone(),
                cutoff: Some(ani.cutoff()),
                heads: vec!["Default".to_owned()],
                embedding: ani.embedding(),
                ..Card::default()
            },
        };
        let optional = [(own.embedding.size(), Outputs::EMBEDDINGS), (own.properties.len(), Outputs::PROPERTIES)];
        let optional = optional.into_iter().filter_map(|(count, outputs)| (count > 0).then_some(outputs));
        Card {
            name: name.to_owned(),
            precision,
            licence: self.licence.map(|licence| licence.to_string()),
            sha256: self.sha256.clone(),
            outputs: optional.fold(OUTPUTS, Outputs::union),
            conservative: Some(true),
            members: 1,
            ..own
        }
    }
}
