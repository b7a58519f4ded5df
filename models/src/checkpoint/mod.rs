//! Files written by `torch.save` or `torch.jit.save`, read as data: a zip of one pickle and the tensors' storages.

mod budget;
mod pickle;
mod script;
mod tensor;
mod value;
mod write;

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{Cursor, Read};
use std::rc::Rc;

use zip::ZipArchive;
use zip::read::{ArchiveOffset, Config};

use self::budget::Budget;
use self::pickle::{Id, Node};
pub(crate) use self::value::Value;
use self::write::Place;
pub(crate) use self::write::save;
use crate::{ImportError, Result};

/// A model's pickle holds its structure and some generated code: a few hundred kilobytes, or megabytes of
/// cuEquivariance's.
const MAX_PICKLE_BYTES: usize = 16 << 20;

/// What it costs to open an entry, however short.
const ENTRY_COST: usize = 4096;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

pub(crate) struct Checkpoint<'a> {
    archive: Archive<'a>,
    /// The folder that all entries are in, with its slash.
    folder: String,
    /// The name of its pickle without the ending, and of the folder of that pickle's storages.
    stem: &'static str,
    nodes: Vec<Node>,
    root: Id,
    /// Those that have been unpacked. Many tensors may be views of one.
    storages: RefCell<HashMap<String, Rc<Vec<u8>>>>,
    /// The second pickle of a TorchScript file.
    constants: Option<Box<Self>>,
    budget: Rc<Budget>,
    /// Of the tensors that have been read, by their paths, if they are to be written.
    places: Option<RefCell<HashMap<String, Place>>>,
}

impl<'a> Checkpoint<'a> {
    /// Opens a pickled module or dictionary, or a TorchScript module.
    pub fn open(bytes: &'a [u8]) -> Result<Self> {
        let mut checkpoint = Self::read(bytes, Rc::new(Budget::new(bytes.len())))?;
        if checkpoint.has_entry("constants.pkl") {
            let Self { archive, folder, budget, .. } = &checkpoint;
            let constants = Self::unpickle(archive.clone(), folder.clone(), "constants", budget.clone())?;
            checkpoint.constants = Some(Box::new(constants));
        }
        Ok(checkpoint)
    }

    /// Opens the attributes of a TorchScript module that is kept inside `outer`. Its code is left unread.
    pub fn open_script(bytes: &'a [u8], outer: &Value) -> Result<Self> {
        Self::read(bytes, outer.checkpoint.budget.clone())
    }

    fn read(bytes: &'a [u8], budget: Rc<Budget>) -> Result<Self> {
        if let Some(what) = other_kind_of_file(bytes) {
            return Err(ImportError::NotACheckpoint(what.to_owned()));
        }
        // A guess at the offset overlooks the zip64 records that torch always writes, and can land on another entry.
        let config = Config { archive_offset: ArchiveOffset::Known(0) };
        let archive = ZipArchive::with_config(config, Cursor::new(bytes)).map_err(|error| {
            ImportError::NotACheckpoint(format!(
                "a truncated or corrupt checkpoint ({error}); copy or download it again"
            ))
        })?;
        let folder =
            |name: &str| name.strip_suffix("data.pkl").filter(|f| f.matches('/').count() == 1).map(str::to_owned);
        let folder = archive.file_names().flatten().find_map(|name| folder(&name));
        let folder =
            folder.ok_or(ImportError::NotACheckpoint("a zip archive, but not one from torch.save".to_owned()))?;
        Self::unpickle(archive, folder, "data", budget)
    }

    fn unpickle(archive: Archive<'a>, folder: String, stem: &'static str, budget: Rc<Budget>) -> Result<Self> {
        let (nodes, storages) = Default::default();
        let mut checkpoint =
            Self { archive, folder, stem, nodes, root: 0, storages, constants: None, budget, places: None };
        if checkpoint.has_entry("byteorder") && checkpoint.entry("byteorder", 16)? != b"little" {
            return Err(ImportError::Unsupported("checkpoints from big-endian machines".to_owned()));
        }
        let pickle = checkpoint.entry(&format!("{stem}.pkl"), MAX_PICKLE_BYTES)?;
        (checkpoint.nodes, checkpoint.root) = pickle::parse(&pickle)?;
        Ok(checkpoint)
    }

    pub fn root(&self) -> Value<'_> {
        Value::new(self, self.root)
    }

    fn has_entry(&self, name: &str) -> bool {
        self.archive.index_for_name(&format!("{}{name}", self.folder)).is_some()
    }

    fn storage(&self, key: &str, limit: usize) -> Result<Rc<Vec<u8>>> {
        if let Some(bytes) = self.storages.borrow().get(key) {
            return Ok(bytes.clone());
        }
        let bytes = Rc::new(self.entry(&format!("{}/{key}", self.stem), limit)?);
        self.storages.borrow_mut().insert(key.to_owned(), bytes.clone());
        Ok(bytes)
    }

    /// The bytes of an entry, checked against its CRC.
    fn entry(&self, name: &str, limit: usize) -> Result<Vec<u8>> {
        let fail = |problem: &dyn std::fmt::Display| ImportError::Malformed(format!("its entry {name:?}: {problem}"));
        let mut archive = self.archive.clone();
        let entry = archive.by_name(&format!("{}{name}", self.folder)).map_err(|error| fail(&error))?;
        let [size, packed] = [entry.size(), entry.compressed_size()].map(|size| size.try_into().unwrap_or(usize::MAX));
        if size > limit {
            return Err(fail(&format!("larger than {limit} bytes")));
        }
        self.budget.spend(size.max(packed).max(ENTRY_COST), &format!("its entry {name:?}"))?;
        let mut bytes = Vec::with_capacity(size);
        entry.take(size as u64 + 1).read_to_end(&mut bytes).map_err(|error| fail(&error))?;
        if bytes.len() == size { Ok(bytes) } else { Err(fail(&format!("not of the {size} bytes that it claims"))) }
    }
}

/// What a file is, if it is not a zip archive.
pub(crate) fn other_kind_of_file(bytes: &[u8]) -> Option<&'static str> {
    Some(match bytes {
        [b'P', b'K', ..] => return None,
        [] => "an empty file, not a checkpoint",
        [0x80, 2..=5, ..] => "a bare pickle or a checkpoint from before PyTorch 1.6; save it again with torch.save",
        [0x1f, 0x8b, ..] => "a gzip file; unpack it first",
        _ => placeholder(bytes).unwrap_or("not a PyTorch checkpoint (MACE .model or SevenNet .pth)"),
    })
}

/// What a file is, if it is one that a download leaves in place of a model.
pub(crate) fn placeholder(bytes: &[u8]) -> Option<&'static str> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(512)]).to_lowercase();
    if start.contains("git-lfs") {
        return Some("a Git LFS pointer, not the checkpoint itself; fetch that with `git lfs pull`");
    }
    let page = start.contains("<html") || start.contains("<!doctype html");
    page.then_some("an HTML page, not a checkpoint; download the raw file, not the page that shows it")
}
