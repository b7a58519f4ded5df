//! Between flat messages and checked types.

use mlipd_atoms::{Array, Card, Cell, Condition, Graph, Output, Prediction, Structure, StructureError};

use crate::v1;

/// Why a message does not hold what it should.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MessageError {
    #[error("`{field}` has {found} values, but needs {wanted}")]
    Length { field: &'static str, found: usize, wanted: &'static str },
    #[error("`{field}` must be numeric and finite")]
    NotFinite { field: &'static str },
    #[error("`{field}` must be finite and above zero")]
    NotPositive { field: &'static str },
    #[error("`{field}` is not given, or is one that only a later release knows")]
    Missing { field: &'static str },
    #[error(transparent)]
    Structure(#[from] StructureError),
}

/// A field that has x, y and z for each atom.
pub fn triples<T: Copy>(field: &'static str, values: &[T]) -> Result<Vec<[T; 3]>, MessageError> {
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
        if !message.charges.iter().all(|value| value.is_finite()) {
            return Err(MessageError::NotFinite { field: "charges" });
        }
        let structure =
            Self::new(message.numbers, triples("positions", &message.positions)?, Cell::new(vectors, periodic)?)?;
        Ok(structure
            .with_condition(Condition::Charge, message.charge)?
            .with_condition(Condition::Spin, message.spin)?)
    }
}

impl From<&Structure> for v1::Structure {
    fn from(structure: &Structure) -> Self {
        Self {
            numbers: structure.numbers().to_vec(),
            positions: structure.positions().as_flattened().to_vec(),
            cell: structure.cell().vectors().as_flattened().to_vec(),
            pbc: structure.cell().periodic().to_vec(),
            charge: structure.given(Condition::Charge),
            spin: structure.given(Condition::Spin),
            ..Self::default()
        }
    }
}

impl From<Prediction> for v1::EvaluateResponse {
    fn from(Prediction { energy, energies, forces, stress, arrays }: Prediction) -> Self {
        let stress = stress.map(Vec::from).unwrap_or_default();
        let outputs = arrays.into_iter().map(|(output, Array { shape, values })| {
            (output.name().to_owned(), v1::Array { shape: shape.into_iter().map(|size| size as u32).collect(), values })
        });
        Self {
            energy,
            energies,
            forces: forces.into_flattened(),
            stress,
            outputs: outputs.collect(),
            ..Self::default()
        }
    }
}

/// An output that only a newer server knows is left out.
impl TryFrom<v1::EvaluateResponse> for Prediction {
    type Error = MessageError;

    fn try_from(message: v1::EvaluateResponse) -> Result<Self, MessageError> {
        let stress = message.stress[..].try_into().ok();
        if stress.is_none() && !message.stress.is_empty() {
            return Err(MessageError::Length { field: "stress", found: message.stress.len(), wanted: "six, or none" });
        }
        let known = message.outputs.into_iter().filter_map(|(name, array)| Some((name.parse::<Output>().ok()?, array)));
        let arrays = known.map(|(output, v1::Array { shape, values })| {
            let (shape, found) = (shape.into_iter().map(|size| size as usize).collect::<Vec<_>>(), values.len());
            match shape.iter().try_fold(1, |count: usize, &size| count.checked_mul(size)) == Some(found) {
                true => Ok((output, Array { shape, values })),
                false => {
                    Err(MessageError::Length { field: output.name(), found, wanted: "as many as its shape holds" })
                }
            }
        });
        let (forces, arrays) = (triples("forces", &message.forces)?, arrays.collect::<Result<_, _>>()?);
        Ok(Self { energy: message.energy, energies: message.energies, forces, stress, arrays })
    }
}

impl From<Graph> for v1::Graph {
    fn from(Graph { centres, neighbours, shifts, distances }: Graph) -> Self {
        Self { centres, neighbours, shifts: shifts.into_flattened(), distances }
    }
}

impl From<&Card> for v1::ModelCard {
    fn from(card: &Card) -> Self {
        Self {
            name: card.name.clone(),
            architecture: card.architecture.clone(),
            elements: card.elements.clone(),
            cutoff: card.cutoff,
            heads: card.heads.clone(),
            outputs: card.outputs.iter().map(|output| output.name().to_owned()).collect(),
            precision: card.precision.to_string(),
            licence: card.licence.clone().unwrap_or_default(),
            sha256: card.sha256.clone(),
            inputs: card.conditions.iter().map(|(condition, _)| condition.name().to_owned()).collect(),
            conservative: card.conservative,
            members: card.members as u32,
            terms: card.terms.clone(),
            properties: card.properties.clone(),
            embedding_irreps: card.embedding.to_string(),
            embedding_size: card.embedding.size() as u32,
            invariant_size: card.embedding.invariants() as u32,
        }
    }
}
