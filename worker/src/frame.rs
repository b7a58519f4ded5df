//! A message on the socket, as `wire.py` has it too: the bytes of a JSON header and the count of some float64 numbers,
//! each as a u64, then the header, then the numbers. All is little-endian.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// No answer comes near this, while any eight bytes of stray text are far beyond it.
const MAX_BYTES: u64 = 1 << 30;

pub fn write(socket: &mut impl Write, header: &impl Serialize, numbers: &[f64]) -> io::Result<()> {
    let header = serde_json::to_vec(header)?;
    let mut bytes = Vec::with_capacity(16 + header.len() + size_of_val(numbers));
    bytes.extend([header.len(), numbers.len()].into_iter().flat_map(|length| (length as u64).to_le_bytes()));
    bytes.extend(header);
    bytes.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
    socket.write_all(&bytes)
}

pub fn read<T: DeserializeOwned>(socket: &mut impl Read) -> io::Result<(T, Vec<f64>)> {
    let (header, numbers) = (length(socket, 1)?, length(socket, 8)?);
    let mut bytes = vec![0; header + numbers];
    socket.read_exact(&mut bytes)?;
    let (header, numbers) = bytes.split_at(header);
    let header = serde_json::from_slice(header).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
    Ok((header, numbers.as_chunks().0.iter().copied().map(f64::from_le_bytes).collect()))
}

/// The bytes of a part whose items have this size.
fn length(socket: &mut impl Read, size: u64) -> io::Result<usize> {
    let mut count = [0; 8];
    socket.read_exact(&mut count)?;
    match u64::from_le_bytes(count).saturating_mul(size) {
        bytes @ ..=MAX_BYTES => Ok(bytes as usize),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the length is beyond any message's")),
    }
}
