//! A pickle interpreter that builds values and calls nothing.
//!
//! Values live in one list and refer to each other by index, so sharing and cycles cost nothing, and no
//! depth of nesting recurses.

use std::collections::HashMap;

use crate::{ImportError, Result};

/// One opcode of one byte can make a value of forty. A model has some ten thousand, or up to a million where
/// cuEquivariance describes each term of a polynomial by an object.
const MAX_OPCODES: usize = 2_000_000;

/// Of a class or a function. Each use makes a copy.
const MAX_NAME_BYTES: usize = 250;

pub(super) type Id = usize;

#[derive(Debug)]
pub(super) enum Node {
    None,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    /// A list, a tuple or a set.
    Sequence(Vec<Id>),
    Dict(Vec<(Id, Id)>),
    /// The dotted name of a class or a function.
    Global(String),
    /// What Python would get by calling `callable`, and then setting the state.
    Object {
        callable: Id,
        arguments: Id,
        state: Option<Id>,
    },
    /// A reference to data outside the pickle.
    Persistent(Id),
    /// An integer too large to matter to a model.
    BigInt,
}

/// The values of a pickle, and which is its result.
pub(super) fn parse(bytes: &[u8]) -> Result<(Vec<Node>, Id)> {
    let mut machine = Machine { rest: bytes, ..Machine::default() };
    let malformed = |problem: &str| ImportError::Malformed(format!("its pickle {problem}"));
    for _ in 0..MAX_OPCODES {
        let at = bytes.len() - machine.rest.len();
        let opcode = machine.take(1).ok_or_else(|| malformed("ends early"))?[0];
        if opcode == b'.' {
            return Ok((machine.nodes, machine.stack.pop().ok_or_else(|| malformed("is empty"))?));
        }
        machine
            .step(opcode)
            .ok_or_else(|| malformed(&format!("has a bad or unknown opcode {opcode:#04x} at byte {at}")))?;
    }
    Err(ImportError::TooLarge(format!("its pickle has more than {MAX_OPCODES} opcodes")))
}

#[derive(Default)]
struct Machine<'a> {
    rest: &'a [u8],
    nodes: Vec<Node>,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<usize, Id>,
}

impl<'a> Machine<'a> {
    /// Runs one opcode of protocols 2 to 5. The names are those of Python's `pickletools`.
    fn step(&mut self, opcode: u8) -> Option<()> {
        let node = match opcode {
            b'N' => Node::None,
            0x88 | 0x89 => Node::Bool(opcode == 0x88),
            // BININT1, BININT2, BININT, LONG1
            b'K' => Node::Int(self.unsigned(1)? as i64),
            b'M' => Node::Int(self.unsigned(2)? as i64),
            b'J' => Node::Int((self.unsigned(4)? as i32).into()),
            0x8a => match self.counted(1)? {
                [] => Node::Int(0),
                [low @ .., high] if low.len() < 8 => {
                    Node::Int(low.iter().rev().fold((*high as i8).into(), |sum, &byte| sum << 8 | i64::from(byte)))
                }
                _ => Node::BigInt,
            },
            b'G' => Node::Float(f64::from_be_bytes(self.take(8)?.try_into().ok()?)),
            // SHORT_BINUNICODE, SHORT_BINSTRING, BINUNICODE, BINSTRING, BINUNICODE8
            0x8c | b'U' => self.text(1)?,
            b'X' | b'T' => self.text(4)?,
            0x8d => self.text(8)?,
            // SHORT_BINBYTES, BINBYTES, BINBYTES8, BYTEARRAY8
            b'C' => Node::Bytes(self.counted(1)?.to_vec()),
            b'B' => Node::Bytes(self.counted(4)?.to_vec()),
            0x8e | 0x96 => Node::Bytes(self.counted(8)?.to_vec()),
            // EMPTY_TUPLE, EMPTY_LIST, EMPTY_SET; TUPLE, LIST, FROZENSET; TUPLE1 to TUPLE3
            b')' | b']' | 0x8f => Node::Sequence(Vec::new()),
            b't' | b'l' | 0x91 => Node::Sequence(self.since_mark()?),
            0x85..=0x87 => Node::Sequence(self.last(usize::from(opcode - 0x84))?),
            b'}' => Node::Dict(Vec::new()),
            // GLOBAL, STACK_GLOBAL
            b'c' => Node::Global(format!("{}.{}", self.line()?, self.line()?)),
            0x93 => {
                let names = self.last(2)?;
                match (&self.nodes[names[0]], &self.nodes[names[1]]) {
                    (Node::Text(module), Node::Text(name)) if module.len() + name.len() < MAX_NAME_BYTES => {
                        Node::Global(format!("{module}.{name}"))
                    }
                    _ => return None,
                }
            }
            // REDUCE, NEWOBJ, NEWOBJ_EX
            b'R' | 0x81 | 0x92 => {
                let parts = self.last(if opcode == 0x92 { 3 } else { 2 })?;
                let no_arguments = matches!(&self.nodes[parts[1]], Node::Sequence(items) if items.is_empty());
                match &self.nodes[parts[0]] {
                    Node::Global(name) if name == "collections.OrderedDict" && no_arguments => Node::Dict(Vec::new()),
                    // TorchScript passes each list and dictionary through a function that only notes its type.
                    Node::Global(name) if name.starts_with("torch.jit._pickle.") => {
                        let Node::Sequence(arguments) = &self.nodes[parts[1]] else { return None };
                        self.stack.push(*arguments.first()?);
                        return Some(());
                    }
                    _ => Node::Object { callable: parts[0], arguments: parts[1], state: None },
                }
            }
            b'Q' => Node::Persistent(self.stack.pop()?),
            _ => return self.rearrange(opcode),
        };
        self.stack.push(self.nodes.len());
        self.nodes.push(node);
        Some(())
    }

    /// Runs an opcode that makes no new value.
    fn rearrange(&mut self, opcode: u8) -> Option<()> {
        match opcode {
            // PROTO, FRAME
            0x80 => drop(self.take(1)?),
            0x95 => drop(self.take(8)?),
            // MARK, POP, POP_MARK
            b'(' => self.marks.push(self.stack.len()),
            b'0' => drop(self.stack.pop()?),
            b'1' => drop(self.since_mark()?),
            // BINPUT, LONG_BINPUT, MEMOIZE
            b'q' | b'r' | 0x94 => {
                let key =
                    if opcode == 0x94 { self.memo.len() } else { self.unsigned(if opcode == b'q' { 1 } else { 4 })? };
                self.memo.insert(key, *self.stack.last()?);
            }
            // BINGET, LONG_BINGET
            b'h' | b'j' => {
                let key = self.unsigned(if opcode == b'h' { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&key)?);
            }
            // APPEND, SETITEM, BUILD; APPENDS, ADDITEMS, SETITEMS
            b'a' | b's' | b'b' | b'e' | 0x90 | b'u' => {
                let items = match opcode {
                    b'a' | b'b' => self.last(1)?,
                    b's' => self.last(2)?,
                    _ => self.since_mark()?,
                };
                match (opcode, &mut self.nodes[*self.stack.last()?]) {
                    (b'a' | b'e' | 0x90, Node::Sequence(sequence)) => sequence.extend(items),
                    (b's' | b'u', Node::Dict(pairs)) => {
                        pairs.extend(items.chunks_exact(2).map(|pair| (pair[0], pair[1])))
                    }
                    (b'b', Node::Object { state, .. }) => *state = Some(items[0]),
                    // A state dictionary's attributes, and the items of containers that no importer reads.
                    (b'b', Node::Dict(_)) | (_, Node::Object { .. }) => {}
                    _ => return None,
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..count)
    }

    /// A little-endian number of `size` bytes.
    fn unsigned(&mut self, size: usize) -> Option<usize> {
        usize::try_from(self.take(size)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))).ok()
    }

    /// Bytes that follow their count.
    fn counted(&mut self, size: usize) -> Option<&'a [u8]> {
        let count = self.unsigned(size)?;
        self.take(count)
    }

    fn text(&mut self, size: usize) -> Option<Node> {
        Some(Node::Text(String::from_utf8_lossy(self.counted(size)?).into_owned()))
    }

    fn line(&mut self) -> Option<&'a str> {
        let length = self.rest.iter().take(MAX_NAME_BYTES).position(|&byte| byte == b'\n')?;
        str::from_utf8(&self.take(length + 1)?[..length]).ok()
    }

    fn last(&mut self, count: usize) -> Option<Vec<Id>> {
        Some(self.stack.split_off(self.stack.len().checked_sub(count)?))
    }

    fn since_mark(&mut self) -> Option<Vec<Id>> {
        let mark = self.marks.pop()?;
        self.last(self.stack.len().checked_sub(mark)?)
    }
}
