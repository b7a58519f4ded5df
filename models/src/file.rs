//! Our own model file: safetensors, whose metadata describes the model.
//!
//! The description is the serde form of [`Definition`], so renaming a field there, or adding one after a release,
//! changes the format. That takes a new [`VERSION`] and a migration, and the files of each version in the tests' fixtures hold us to it.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::Display;

use safetensors::tensor::{Dtype, TensorInfo};
use safetensors::{SafeTensors, View};
use serde::{Deserialize, Serialize};

use crate::program::{Parameter, Values};
use crate::source::Licence;
use crate::{Definition, ImportError, Model, Result};

const VERSION: u32 = 1;

/// The only key of the metadata. Several would be written in any order, and one model get different hashes.
const KEY: &str = "mlipd";

/// The tensor that holds the CRC-32 of the description and then of each parameter. safetensors has no check of its own.
const CHECKSUM: &str = "mlipd.crc32";

/// What every version has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Description {
    version: u32,
    licence: Option<Licence>,
    converted_from: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trained_from: Option<String>,
    /// The name of each parameter's tensor, in the order in which the definition numbers them.
    tensors: Vec<String>,
    definition: Definition,
}

impl View for &Parameter {
    fn dtype(&self) -> Dtype {
        if matches!(self.values, Values::Float32(_)) { Dtype::F32 } else { Dtype::F64 }
    }

    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn data(&self) -> Cow<'_, [u8]> {
        self.values.bytes().into()
    }

    fn data_len(&self) -> usize {
        self.values.len() * self.values.entry_bytes()
    }
}

/// Whether some bytes start as a safetensors file does.
pub(crate) fn is_safetensors(start: &[u8]) -> bool {
    matches!(start, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

impl Model {
    /// The bytes of its model file.
    pub fn to_file(&self) -> Vec<u8> {
        let (parameters, mut taken) =
            (self.definition.parameters(), HashSet::from([CHECKSUM, "__metadata__"].map(String::from)));
        let name = |(index, Parameter { name, .. }): (usize, &Parameter)| {
            let mut name = name.clone();
            while !taken.insert(name.clone()) {
                name = format!("{index}#{name}");
            }
            name
        };
        let tensors: Vec<_> = parameters.iter().enumerate().map(name).collect();
        let own = (!self.sha256.is_empty() && self.trained_from.is_none()).then(|| self.sha256.clone());
        let converted_from = self.converted_from.clone().or(own);
        let description = Description {
            version: VERSION,
            licence: self.licence,
            converted_from,
            trained_from: self.trained_from.clone(),
            tensors,
            definition: self.definition.clone(),
        };
        let (text, mut checksum) =
            (serde_json::to_string(&description).expect("it is plain data"), crc32fast::Hasher::new());
        checksum.update(text.as_bytes());
        parameters.iter().for_each(|parameter| checksum.update(&parameter.data()));
        let checksum = Parameter {
            name: String::new(),
            shape: Vec::new(),
            values: Values::Float64(vec![checksum.finalize().into()]),
        };
        let tensors = description.tensors.iter().map(String::as_str).zip(parameters).chain([(CHECKSUM, &checksum)]);
        safetensors::serialize(tensors, Some([(KEY.to_owned(), text)].into())).expect("each tensor fills its shape")
    }

    /// The model in such bytes, without their hash.
    pub fn from_file(bytes: &[u8]) -> Result<Self> {
        let corrupt = |cause: &dyn Display| {
            ImportError::NotACheckpoint(format!(
                "a truncated or corrupt model file ({:.300}); copy it again",
                cause.to_string()
            ))
        };
        let (start, header) = SafeTensors::read_metadata(bytes).map_err(|error| corrupt(&error))?;
        let text = header.metadata().as_ref().and_then(|metadata| metadata.get(KEY));
        let text =
            text.ok_or(ImportError::NotACheckpoint("a safetensors file, but not one from `mlipd convert`".into()))?;
        let Versioned { version } = serde_json::from_str(text).map_err(|error| corrupt(&error))?;
        if version != VERSION {
            return Err(ImportError::Unsupported(format!(
                "version {version} of its model file, which a newer mlipd has written"
            )));
        }
        let Description { licence, converted_from, trained_from, tensors, mut definition, .. } =
            serde_json::from_str(text).map_err(|error| corrupt(&error))?;
        let (mut checksum, mut seen) = (crc32fast::Hasher::new(), HashSet::new());
        let mut tensor = |name: &str| {
            let info = header.info(name).filter(|_| seen.insert(name.to_owned()));
            let info = info.ok_or_else(|| corrupt(&format!("it lacks or repeats the tensor {name:?}")))?;
            Ok((info, &bytes[size_of::<u64>() + start..][info.data_offsets.0..info.data_offsets.1]))
        };
        let (expected, mut parameters) = (tensor(CHECKSUM)?.1, Vec::new());
        checksum.update(text.as_bytes());
        for name in &tensors {
            let (info, data) = tensor(name)?;
            checksum.update(data);
            parameters.push(parameter(name, info, data)?);
        }
        if expected != f64::from(checksum.finalize()).to_le_bytes() {
            return Err(corrupt(&"its checksum is wrong"));
        }
        definition.complete(parameters)?;
        Ok(Self { converted_from, trained_from, licence, ..Self::new(definition) })
    }
}

fn parameter(name: &str, info: &TensorInfo, data: &[u8]) -> Result<Parameter> {
    let values = match info.dtype {
        Dtype::F32 => Values::Float32(data.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()),
        Dtype::F64 => Values::Float64(data.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect()),
        other => return Err(ImportError::Unsupported(format!("tensors of the type {other:?}"))),
    };
    Ok(Parameter { name: name.chars().take(500).collect(), shape: info.shape.clone(), values })
}
