//! The real arrays of a MATLAB file, as in MathWorks' "MAT-File Format", chapter 1: a header, and then tagged elements.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;

use flate2::bufread::ZlibDecoder;

use crate::checkpoint::placeholder;

/// Of a file, and of all that it unpacks to. The published models have 2 MB.
pub(super) const MAX_BYTES: usize = 256 << 20;

const MAX_VARIABLES: usize = 256;
const HEADER_BYTES: usize = 128;
const TAG_BYTES: usize = 8;

/// The types of the elements that hold no numbers.
const MATRIX: usize = 14;
const COMPRESSED: usize = 15;

/// In an array's flags.
const COMPLEX: usize = 0x800;

/// A variable. Its numbers stay as they are stored, so that a file takes no more memory than its size.
pub(super) struct Variable<'a> {
    pub shape: Vec<usize>,
    numbers: Numbers<'a>,
}

impl Variable<'_> {
    /// The first axis runs fastest.
    pub fn get(&self, index: usize) -> f64 {
        self.numbers.get(index)
    }
}

struct Numbers<'a> {
    bytes: Cow<'a, [u8]>,
    size: usize,
    big_endian: bool,
    /// From one number's bits.
    widen: fn(u64) -> f64,
}

impl Numbers<'_> {
    fn len(&self) -> usize {
        self.bytes.len() / self.size
    }

    fn get(&self, index: usize) -> f64 {
        (self.widen)(unsigned(&self.bytes[index * self.size..][..self.size], self.big_endian))
    }
}

fn unsigned(bytes: &[u8], big_endian: bool) -> u64 {
    let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    if big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) }
}

fn damaged(problem: impl std::fmt::Display) -> String {
    format!("it is truncated or damaged ({problem}); copy or download it again")
}

/// By name. A variable that is not a real array, as text or a structure, is there without a value.
pub(super) fn variables(bytes: &[u8]) -> Result<BTreeMap<String, Option<Variable<'_>>>, String> {
    let big_endian = match bytes.get(HEADER_BYTES - 4..HEADER_BYTES) {
        Some(b"\x00\x01IM") => false,
        Some(b"\x01\x00MI") => true,
        _ => return Err(other_kind_of_file(bytes)),
    };
    let mut elements = Elements { rest: &bytes[HEADER_BYTES..], big_endian };
    let (mut variables, mut room) = (BTreeMap::new(), MAX_BYTES);
    while !elements.rest.is_empty() {
        let (name, variable) = match elements.next()? {
            (COMPRESSED, packed) => {
                let unpacked = unpack(packed, big_endian, &mut room)?;
                let (name, variable) = array(Elements { rest: &unpacked, big_endian }.next()?, big_endian)?;
                let owned = |Variable { shape, numbers: Numbers { bytes, size, widen, .. } }| {
                    let bytes = Cow::Owned(bytes.into_owned());
                    Variable { shape, numbers: Numbers { bytes, size, big_endian, widen } }
                };
                (name, variable.map(owned))
            }
            element => array(element, big_endian)?,
        };
        if variables.insert(name.clone(), variable).is_some() {
            return Err(format!("it has the key {name:?} twice"));
        }
        if variables.len() > MAX_VARIABLES {
            return Err(format!("it has more than {MAX_VARIABLES} keys, and so is no EMLE model"));
        }
    }
    Ok(variables)
}

fn other_kind_of_file(bytes: &[u8]) -> String {
    if bytes.starts_with(b"MATLAB 7.3") || bytes.starts_with(b"\x89HDF") {
        return "it is a MATLAB 7.3 (HDF5) file; save it again with MATLAB's `save -v7` or scipy.io.savemat".to_owned();
    }
    match bytes {
        [] => "it is an empty file".to_owned(),
        _ if bytes.starts_with(b"MATLAB") => damaged("its header is not whole"),
        _ => format!("it is {}", placeholder(bytes).unwrap_or("not a MATLAB 5 file (.mat), as EMLE's models are")),
    }
}

/// The element within a compressed one, whose size is taken from `room` before it is unpacked.
fn unpack(packed: &[u8], big_endian: bool, room: &mut usize) -> Result<Vec<u8>, String> {
    let (mut decoder, mut bytes) = (ZlibDecoder::new(packed), vec![0; TAG_BYTES]);
    decoder.read_exact(&mut bytes).map_err(damaged)?;
    let size = unsigned(&bytes[4..], big_endian) as usize;
    let too_large = || format!("it unpacks to more than {} MiB, which no EMLE model needs", MAX_BYTES >> 20);
    *room = room.checked_sub(size).ok_or_else(too_large)?;
    // Only a read beyond the end checks the checksum.
    decoder.take(size as u64 + 1).read_to_end(&mut bytes).map_err(damaged)?;
    match bytes.len() == TAG_BYTES + size {
        true => Ok(bytes),
        false => Err(damaged(format!("a compressed array is not of the {size} bytes that it claims"))),
    }
}

fn array((kind, content): (usize, &[u8]), big_endian: bool) -> Result<(String, Option<Variable<'_>>), String> {
    if kind != MATRIX {
        return Err(damaged(format!("an element of type {kind} stands where an array should")));
    }
    let mut elements = Elements { rest: content, big_endian };
    let (flags, shape) = (elements.numbers()?, elements.numbers()?);
    let name = elements.next()?.1.iter().take(100).map(|&byte| char::from(byte)).collect();
    if flags.len() == 0 || shape.len() > 32 {
        return Err(damaged(format!("the key {name:?} has no class or no shape")));
    }
    // The lowest byte is the class, and these run from double to uint64.
    let flags = flags.get(0) as usize;
    if !(6..=15).contains(&(flags & 0xff)) || flags & COMPLEX != 0 {
        return Ok((name, None));
    }
    let shape: Vec<_> = (0..shape.len()).map(|axis| shape.get(axis) as usize).collect();
    let numbers = elements.numbers()?;
    if shape.iter().try_fold(1, |count: usize, &length| count.checked_mul(length)) != Some(numbers.len()) {
        return Err(damaged(format!("the key {name:?} has {} numbers for the shape {shape:?}", numbers.len())));
    }
    Ok((name, Some(Variable { shape, numbers })))
}

struct Elements<'a> {
    rest: &'a [u8],
    big_endian: bool,
}

impl<'a> Elements<'a> {
    /// Its type and its content.
    fn next(&mut self) -> Result<(usize, &'a [u8]), String> {
        let tag = self.rest.split_off(..TAG_BYTES).ok_or_else(|| damaged("it ends within a tag"))?;
        let [kind, size] = [&tag[..4], &tag[4..]].map(|word| unsigned(word, self.big_endian) as usize);
        // Up to four bytes may lie in the tag itself, with their count in the upper half of the type.
        if let small @ 1..=4 = kind >> 16 {
            return Ok((kind & 0xffff, &tag[4..4 + small]));
        }
        let left = self.rest.len();
        let content = self.rest.split_off(..size);
        let content = content.ok_or_else(|| damaged(format!("an element of {size} bytes has only {left}")))?;
        let padding = if kind == COMPRESSED { 0 } else { size.next_multiple_of(TAG_BYTES) - size };
        self.rest = self.rest.get(padding..).unwrap_or_default();
        Ok((kind, content))
    }

    /// An array's numbers may be stored in any type that holds them, whatever its class.
    fn numbers(&mut self) -> Result<Numbers<'a>, String> {
        let (kind, bytes) = self.next()?;
        let (size, widen): (usize, fn(u64) -> f64) = match kind {
            1 => (1, |bits| (bits as i8).into()),
            2 => (1, |bits| bits as f64),
            3 => (2, |bits| (bits as i16).into()),
            4 => (2, |bits| bits as f64),
            5 => (4, |bits| (bits as i32).into()),
            6 => (4, |bits| bits as f64),
            7 => (4, |bits| f32::from_bits(bits as u32).into()),
            9 => (8, f64::from_bits),
            12 => (8, |bits| bits as i64 as f64),
            13 => (8, |bits| bits as f64),
            _ => return Err(damaged(format!("an element of type {kind} stands where numbers should"))),
        };
        Ok(Numbers { bytes: bytes.into(), size, big_endian: self.big_endian, widen })
    }
}
