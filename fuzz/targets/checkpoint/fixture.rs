//! Edits to a checkpoint that mostly leave its pickle well-formed, and so reach the importers.

use std::io::{Cursor, Read, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

/// The opcodes that push a value and take none.
const PUSHES: &[u8] = b"KMJGXchjN)]}\x88\x89";

pub struct Fixture {
    pickle_name: String,
    /// Each with its argument.
    opcodes: Vec<Vec<u8>>,
    /// Indices into `opcodes`.
    integers: Vec<usize>,
    pushes: Vec<usize>,
    /// The archive's other entries.
    entries: Vec<(String, Vec<u8>)>,
}

impl Fixture {
    pub fn new(file: &[u8]) -> Self {
        let mut archive = ZipArchive::new(Cursor::new(file)).unwrap();
        let names: Vec<String> = archive.file_names().map(|name| name.unwrap().to_string()).collect();
        let read = |name: String| {
            let mut content = Vec::new();
            archive.by_name(&name).unwrap().read_to_end(&mut content).unwrap();
            (name, content)
        };
        let mut entries: Vec<_> = names.into_iter().map(read).collect();
        let (pickle_name, pickle) = entries.extract_if(.., |(name, _)| name.ends_with("data.pkl")).next().unwrap();
        let mut rest = &pickle[..];
        let opcodes: Vec<_> = std::iter::from_fn(|| Some(rest.split_off(..opcode_length(rest)?)?.to_vec())).collect();
        let find = |wanted: &[u8]| (0..opcodes.len()).filter(|&index| wanted.contains(&opcodes[index][0])).collect();
        Self { pickle_name, integers: find(b"KMJ"), pushes: find(PUSHES), opcodes, entries }
    }

    pub fn with_pickle(&self, pickle: &[u8]) -> Vec<u8> {
        self.pack(pickle, &self.entries)
    }

    /// An edit is seven bytes: its kind, two for where, and four for what.
    pub fn edited(&self, edits: &[u8]) -> Vec<u8> {
        let (mut opcodes, mut entries) = (self.opcodes.clone(), self.entries.clone());
        for &[kind, low, high, ref what @ ..] in edits.as_chunks::<7>().0 {
            let (place, other) = (usize::from(u16::from_le_bytes([low, high])), u32::from_le_bytes(*what) as usize);
            let pick = |indices: &[usize], number: usize| indices[number % indices.len()];
            let (any, push) = (place % opcodes.len(), pick(&self.pushes, place));
            match kind % 8 {
                0 => opcodes[pick(&self.integers, place)] = vec![b'K', what[0] % 16],
                1 => opcodes[pick(&self.integers, place)] = [b"J", &what[..]].concat(),
                // Another value of the same type.
                2 => {
                    let alike: Vec<_> = self.opcodes.iter().filter(|op| op[0] == self.opcodes[push][0]).collect();
                    opcodes[push].clone_from(alike[other % alike.len()]);
                }
                // POP drops what was just built, and any other value takes its place.
                3 => opcodes[any].extend([b"0", &self.opcodes[pick(&self.pushes, other)][..]].concat()),
                // One more item in a list.
                4 => opcodes[push].extend(&self.opcodes[pick(&self.pushes, other)]),
                5 => opcodes[any] = what[1..=usize::from(what[0] % 4)].to_vec(),
                6 => overwrite(&mut opcodes[push], what),
                _ => overwrite(&mut entries[place % self.entries.len()].1, what),
            }
        }
        self.pack(&opcodes.concat(), &entries)
    }

    fn pack(&self, pickle: &[u8], entries: &[(String, Vec<u8>)]) -> Vec<u8> {
        let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        let entries = entries.iter().map(|(name, content)| (name, &content[..]));
        for (name, content) in entries.chain([(&self.pickle_name, pickle)]) {
            writer.start_file(name, options).unwrap();
            writer.write_all(content).unwrap();
        }
        writer.finish().unwrap().into_inner()
    }
}

/// Two bytes say where, counted from the end, and the others go there.
fn overwrite(bytes: &mut [u8], &[low, high, first, second]: &[u8; 4]) {
    let skipped = usize::from(u16::from_le_bytes([low, high])) % bytes.len().max(1);
    bytes
        .iter_mut()
        .rev()
        .skip(skipped)
        .zip([first, second])
        .filter(|(_, new)| *new > 0)
        .for_each(|(old, new)| *old = new);
}

/// The length of the first opcode with its argument, in protocol 2 as `torch.save` writes it.
fn opcode_length(pickle: &[u8]) -> Option<usize> {
    Some(match pickle.first()? {
        0x80 | b'K' | b'q' | b'h' => 2,
        b'M' => 3,
        b'J' | b'r' | b'j' => 5,
        b'G' => 9,
        0x8a => 2 + usize::from(pickle[1]),
        b'X' => 5 + u32::from_le_bytes(*pickle[1..].first_chunk()?) as usize,
        b'c' => pickle.split_inclusive(|&byte| byte == b'\n').take(2).map(<[u8]>::len).sum(),
        _ => 1,
    })
}
