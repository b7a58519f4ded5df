//! PyTorch tensors and NumPy arrays. The device that a storage was on is ignored.

use super::Value;
use super::pickle::Node;
use super::write::Place;
use crate::program::{Parameter, Values};
use crate::{ImportError, Result};

/// The largest tensor of a published model is under a tenth of this.
const MAX_STORAGE_BYTES: usize = 1 << 30;

/// What makes a tensor from a storage.
const PLAIN: &str = "torch._utils._rebuild_tensor_v2";

#[derive(Clone, Copy, PartialEq)]
enum Scalar {
    F32,
    F64,
    I32,
    I64,
    Bool,
}

impl Scalar {
    fn size(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::F32 | Self::I32 => 4,
            Self::F64 | Self::I64 => 8,
        }
    }

    /// The elements of `bytes` at `indices`, which the caller has checked.
    fn gather(self, bytes: &[u8], indices: impl Iterator<Item = usize>) -> Values {
        let (narrow, wide) = (bytes.as_chunks::<4>().0, bytes.as_chunks::<8>().0);
        match self {
            Self::F32 => Values::Float32(indices.map(|n| f32::from_le_bytes(narrow[n])).collect()),
            Self::F64 => Values::Float64(indices.map(|n| f64::from_le_bytes(wide[n])).collect()),
            Self::I32 => Values::Float64(indices.map(|n| i32::from_le_bytes(narrow[n]).into()).collect()),
            Self::I64 => Values::Float64(indices.map(|n| i64::from_le_bytes(wide[n]) as f64).collect()),
            Self::Bool => Values::Float64(indices.map(|n| bytes[n].into()).collect()),
        }
    }
}

impl Value<'_> {
    /// A tensor, a parameter, or a NumPy array or scalar, named by its path.
    pub fn tensor(&self) -> Result<Parameter> {
        let (shape, values) = match self.name().unwrap_or_default().replace("numpy._core", "numpy.core").as_str() {
            PLAIN => self.arguments()?.strided()?,
            // One with attributes of its own.
            "torch._tensor._rebuild_from_type_v2"
                if [self.argument(0)?.name(), self.argument(1)?.name()] == [Some(PLAIN), Some("torch.Tensor")] =>
            {
                self.argument(2)?.strided()?
            }
            "torch._utils._rebuild_parameter" | "torch._utils._rebuild_parameter_with_state" => {
                self.argument(0)?.arguments()?.strided()?
            }
            "numpy.core.multiarray.scalar" => self.numpy(Vec::new(), &self.argument(0)?, &self.argument(1)?)?,
            "numpy.core.multiarray._reconstruct" => {
                let state = self.state()?;
                let shape = state.item(1)?.sizes()?;
                if state.item(3)?.boolean()? && shape.len() > 1 {
                    return Err(ImportError::Unsupported(format!("the Fortran-ordered array {}", self.path())));
                }
                self.numpy(shape, &state.item(2)?, &state.item(4)?)?
            }
            _ => return Err(self.malformed("is not a tensor")),
        };
        self.spend(self.path().len())?;
        Ok(Parameter { name: self.path().to_owned(), shape, values })
    }

    fn size(&self) -> Result<usize> {
        match self.node() {
            Node::Int(size) if (0..=MAX_STORAGE_BYTES as i64).contains(size) => Ok(*size as usize),
            _ => Err(self.malformed("claims an impossible size")),
        }
    }

    fn sizes(&self) -> Result<Vec<usize>> {
        let items = self.items()?;
        if items.len() > 12 {
            Err(self.malformed("has too many dimensions"))
        } else {
            items.iter().map(Self::size).collect()
        }
    }

    /// From the arguments of [`PLAIN`].
    fn strided(&self) -> Result<(Vec<usize>, Values)> {
        let Node::Persistent(storage) = self.item(0)?.node() else { return Err(self.malformed("has no storage")) };
        let storage = self.part(*storage);
        let scalar = match storage.item(1)?.name().unwrap_or_default() {
            "torch.FloatStorage" => Scalar::F32,
            "torch.DoubleStorage" => Scalar::F64,
            "torch.IntStorage" => Scalar::I32,
            "torch.LongStorage" => Scalar::I64,
            "torch.BoolStorage" => Scalar::Bool,
            other => return Err(ImportError::Unsupported(format!("{other:?}, which {} is stored in", self.path()))),
        };
        let claimed = (storage.item(4)?.size()? * scalar.size()).min(MAX_STORAGE_BYTES);
        let key = storage.item(2)?.text()?;
        let bytes = self.checkpoint.storage(key, claimed)?;
        let (offset, shape, strides) = (self.item(1)?.size()?, self.item(2)?.sizes()?, self.item(3)?.sizes()?);

        let stored = bytes.len() / scalar.size();
        let count = shape.iter().fold(1usize, |count, &size| count.saturating_mul(size));
        let last =
            offset + shape.iter().zip(&strides).map(|(size, stride)| size.saturating_sub(1) * stride).sum::<usize>();
        // A broadcast view may be larger than its storage, but not by much in any model.
        if shape.len() != strides.len() || (count > 0 && last >= stored) || count > stored.max(1 << 16) {
            return Err(self.malformed("reaches beyond its storage"));
        }
        self.spend(count * if scalar == Scalar::F32 { 4 } else { 8 })?;
        let (mut position, mut index) = (vec![0; shape.len()], offset);
        let indices = (0..count).map(|_| {
            let current = index;
            for axis in (0..shape.len()).rev() {
                (position[axis], index) = (position[axis] + 1, index + strides[axis]);
                if position[axis] < shape[axis] {
                    break;
                }
                (position[axis], index) = (0, index - shape[axis] * strides[axis]);
            }
            current
        });
        let Some(places) = &self.checkpoint.places else {
            let values = scalar.gather(&bytes, indices);
            return Ok((shape, values));
        };
        let indices: Vec<usize> = indices.collect();
        let values = scalar.gather(&bytes, indices.iter().copied());
        places.borrow_mut().insert(self.path().to_owned(), Place { storage: key.to_owned(), indices });
        Ok((shape, values))
    }

    fn numpy(&self, shape: Vec<usize>, dtype: &Self, data: &Self) -> Result<(Vec<usize>, Values)> {
        let scalar = match (dtype.state()?.item(1)?.text()?, dtype.argument(0)?.text()?) {
            ("<", "f4") => Scalar::F32,
            ("<", "f8") => Scalar::F64,
            ("<", "i4") => Scalar::I32,
            ("<", "i8") => Scalar::I64,
            other => return Err(ImportError::Unsupported(format!("the NumPy type {other:?} of {}", self.path()))),
        };
        let bytes = data.bytes()?;
        if shape.iter().fold(scalar.size(), |count, &size| count.saturating_mul(size)) != bytes.len() {
            return Err(self.malformed("has data of another size than its shape"));
        }
        Ok((shape, scalar.gather(&bytes, 0..bytes.len() / scalar.size())))
    }
}
