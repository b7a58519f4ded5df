//! Writing files that `torch.load` reads.

use std::collections::HashMap;
use std::io::{Cursor, Write};

use zip::ZipWriter;
use zip::result::ZipResult;
use zip::write::SimpleFileOptions;

use super::Checkpoint;
use crate::program::{Parameter, Values};
use crate::{ImportError, Result};

/// Where a tensor lies.
pub(super) struct Place {
    pub storage: String,
    /// Of each of its entries in the storage, in row-major order.
    pub indices: Vec<usize>,
}

type Archive = ZipWriter<Cursor<Vec<u8>>>;

/// As PyTorch stores it, so that it can be mapped into memory.
fn add(archive: &mut Archive, name: &str, bytes: &[u8]) -> ZipResult<()> {
    let options = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored).with_alignment(64);
    archive.start_file(name, options)?;
    Ok(archive.write_all(bytes)?)
}

impl Checkpoint<'_> {
    /// Has it remember where each tensor that is read lies.
    pub fn noting_places(self) -> Self {
        Self { places: Some(Default::default()), ..self }
    }

    /// The file, with other values for some of the tensors that have been read, in their precision.
    pub fn with_tensors<'p>(&self, tensors: impl Iterator<Item = &'p Parameter>) -> Result<Vec<u8>> {
        let (places, mut changed) = (self.places.as_ref().expect("they were noted").borrow(), HashMap::new());
        for tensor in tensors {
            let Some(Place { storage, indices }) = places.get(&tensor.name) else { continue };
            let bytes = changed.entry(format!("{}{}/{storage}", self.folder, self.stem));
            let bytes = bytes.or_insert_with(|| self.storages.borrow()[storage].to_vec());
            let (new, size) = (tensor.values.bytes(), tensor.values.entry_bytes());
            for (index, entry) in indices.iter().zip(new.chunks(size)) {
                bytes.chunks_exact_mut(size).nth(*index).into_iter().for_each(|old| old.copy_from_slice(entry));
            }
        }
        let copy = || {
            let (mut from, mut to) = (self.archive.clone(), Archive::new(Cursor::default()));
            for index in 0..from.len() {
                let entry = from.by_index_raw(index)?;
                let name = entry.name()?.into_owned();
                match changed.get(&name) {
                    Some(bytes) => add(&mut to, &name, bytes)?,
                    None => to.raw_copy_file(entry)?,
                }
            }
            ZipResult::Ok(to.finish()?.into_inner())
        };
        copy().map_err(|error| ImportError::Malformed(error.to_string()))
    }
}

/// A pickle of protocol 2, opcode by opcode.
struct Pickle(Vec<u8>);

impl Pickle {
    fn raw(&mut self, opcodes: &[u8]) -> &mut Self {
        self.0.extend(opcodes);
        self
    }

    fn count(&mut self, count: usize) -> &mut Self {
        self.raw(b"J").raw(&(count as u32).to_le_bytes())
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.raw(b"X").raw(&(text.len() as u32).to_le_bytes()).raw(text.as_bytes())
    }

    fn counts(&mut self, counts: impl Iterator<Item = usize>) -> &mut Self {
        counts.fold(self.raw(b"("), Self::count).raw(b"t")
    }

    /// `_rebuild_tensor_v2(storage, 0, shape, strides, False, OrderedDict())`
    fn tensor(&mut self, Parameter { shape, values, .. }: &Parameter, key: usize) -> &mut Self {
        let class = if matches!(values, Values::Float32(_)) { "Float" } else { "Double" };
        self.raw(b"ctorch._utils\n_rebuild_tensor_v2\n((").text("storage");
        self.raw(format!("ctorch\n{class}Storage\n").as_bytes()).text(&key.to_string()).text("cpu");
        self.count(values.len()).raw(b"tQ").count(0).counts(shape.iter().copied());
        self.counts((1..=shape.len()).map(|axis| shape[axis..].iter().product()));
        self.raw(b"\x89ccollections\nOrderedDict\n)RtR")
    }
}

/// A dictionary of tensors.
pub(crate) fn save(tensors: &[Parameter]) -> Vec<u8> {
    let mut pickle = Pickle(b"\x80\x02}(".to_vec());
    tensors.iter().enumerate().for_each(|(key, tensor)| _ = pickle.text(&tensor.name).tensor(tensor, key));
    pickle.raw(b"u.");
    let write = || {
        let mut archive = Archive::new(Cursor::default());
        for (name, bytes) in [("data.pkl", &pickle.0[..]), ("byteorder", b"little"), ("version", b"3\n")] {
            add(&mut archive, &format!("archive/{name}"), bytes)?;
        }
        for (key, tensor) in tensors.iter().enumerate() {
            add(&mut archive, &format!("archive/data/{key}"), &tensor.values.bytes())?;
        }
        archive.finish()
    };
    write().expect("it is written to memory").into_inner()
}
