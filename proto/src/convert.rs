//! Between flat messages and checked types.

use mlipd_atoms::{Card, Cell, Prediction, Structure, StructureError};

use crate::v1;

/// Why a message does not hold what it should.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MessageError {
    #[error("`{field}` has {found} values, but needs {wanted}")]
    Length { field: &'static str, found: usize, wanted: &'static str },
    #[error("`{field}` must be numeric and finite")]
    NotFinite { field: &'static str },
    #[error(transparent)]
    Structure(#[from] StructureError),
}

fn triples(field: &'static str, values: &[f64]) -> Result<Vec<[f64; 3]>, MessageError> {
    match values.as_chunks() {
        (triples, []) => Ok(triples.to_vec()),
        _ => Err(MessageError::Length { field, found: values.len(), wanted: "three for each atom" }),
    }
}

impl TryFrom<v1::Structure> for Structure {
    type Error = MessageError;

    fn try_from(message: v1::Structure) -> Result<Self, MessageError> {
        let length = |field, found, wanted| Err(MessageError::Length { field, found, wanted });
        let vectors = match message.cell.as_chunks() {
            ([], []) => [[0.0; 3]; 3],
            (&[a, b, c], []) => [a, b, c],
            _ => return length("cell", message.cell.len(), "nine, or none"),
        };
        // Whether a cell without `pbc` is periodic cannot be guessed, and either guess gives plausible numbers.
        let periodic = match message.pbc[..] {
            [] if message.cell.is_empty() => [false; 3],
            [a, b, c] => [a, b, c],
            _ => return length("pbc", message.pbc.len(), "three, or none if there is no cell"),
        };
        if ![0, message.numbers.len()].contains(&message.charges.len()) {
            return length("charges", message.charges.len(), "one for each atom, or none");
        }
        let states = [("charge", message.charge.as_slice()), ("spin", message.spin.as_slice())];
        for (field, values) in states.into_iter().chain([("charges", &message.charges[..])]) {
            if !values.iter().all(|value| value.is_finite()) {
                return Err(MessageError::NotFinite { field });
            }
        }
        Ok(Self::new(message.numbers, triples("positions", &message.positions)?, Cell::new(vectors, periodic)?)?)
    }
}

impl From<&Structure> for v1::Structure {
    fn from(structure: &Structure) -> Self {
        Self {
            numbers: structure.numbers().to_vec(),
            positions: structure.positions().as_flattened().to_vec(),
            cell: structure.cell().vectors().as_flattened().to_vec(),
            pbc: structure.cell().periodic().to_vec(),
            ..Self::default()
        }
    }
}

impl From<Prediction> for v1::EvaluateResponse {
    fn from(Prediction { energy, energies, forces, stress }: Prediction) -> Self {
        let stress = stress.map(Vec::from).unwrap_or_default();
        Self { energy, energies, forces: forces.into_flattened(), stress, ..Self::default() }
    }
}

impl TryFrom<v1::EvaluateResponse> for Prediction {
    type Error = MessageError;

    fn try_from(message: v1::EvaluateResponse) -> Result<Self, MessageError> {
        let stress = message.stress[..].try_into().ok();
        if stress.is_none() && !message.stress.is_empty() {
            return Err(MessageError::Length { field: "stress", found: message.stress.len(), wanted: "six, or none" });
        }
        let forces = triples("forces", &message.forces)?;
        Ok(Self { energy: message.energy, energies: message.energies, forces, stress })
    }
}

impl From<&Card> for v1::ModelCard {
    fn from(card: &Card) -> Self {
        let Card { name, architecture, elements, cutoff, heads, precision, licence, sha256 } = card.clone();
        let outputs = Prediction::OUTPUTS.map(String::from).to_vec();
        let (precision, licence) = (precision.to_string(), licence.unwrap_or_default());
        Self { name, architecture, elements, cutoff, heads, outputs, precision, licence, sha256 }
    }
}
