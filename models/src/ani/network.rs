//! A `.nnf` file, which lists one element's layers: a length, `=`, a newline, and text compressed with bzip2.

use std::io::Read;

use bzip2::read::BzDecoder;

use super::check::{MAX_LAYERS, MAX_WIDTH, count};
use super::files::{Fault, MAX_TEXT_BYTES};
use super::text::{Entries, number, quoted};

/// NeuroChem's numbers for activations.
const GAUSSIAN: u32 = 5;
const IDENTITY: u32 = 6;
const CELU: u32 = 9;

/// These act in training only.
const TRAINING: [&str; 8] = ["dropout", "dropset", "maskupdate", "maxnorm", "norm", "normupdate", "l2norm", "l2valu"];

/// A layer, with the names of its files.
pub(super) struct Listed {
    pub inputs: usize,
    pub outputs: usize,
    pub weights: String,
    pub biases: String,
}

/// The layers of the network for the element `symbol`, on a descriptor of `size` components.
pub(super) fn layers(bytes: &[u8], symbol: &str, size: usize) -> Result<Vec<Listed>, Fault> {
    let text = unpack(bytes)?;
    let parts: Vec<_> = text.trim_end_matches('\0').split('$').map(str::trim).collect();
    let [head, body, ""] = parts[..] else {
        return Err("it does not hold one network between two $".to_owned().into());
    };
    let (settings, title) = head.rsplit_once(';').unwrap_or(("", head));
    if !title.split_whitespace().eq(["atom_net", symbol]) {
        return Err(format!("it holds {}, not the network for {symbol}", quoted(title.trim())).into());
    }
    let mut settings = Entries::new(settings.split(';'))?;
    let mut width: usize = settings.number("inputsize")?;
    settings.finish(&[])?;
    if width != size {
        return Err(format!("it takes {width} inputs, but the .params file describes {size}").into());
    }
    let blocks = blocks(body)?;
    count("layers", blocks.len(), 2..=MAX_LAYERS)?;
    let mut layers = Vec::new();
    for (index, block) in blocks.iter().enumerate() {
        let layer = layer(block, index + 1 == blocks.len())?;
        if layer.inputs != width {
            return Err(format!("layer {index} takes {} inputs, but is given {width}", layer.inputs).into());
        }
        width = layer.outputs;
        layers.push(layer);
    }
    if width == 1 { Ok(layers) } else { Err(Fault::Unsupported(format!("a network with {width} outputs"))) }
}

fn unpack(bytes: &[u8]) -> Result<String, String> {
    let digits = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let packed = bytes[digits..].strip_prefix(b"=").ok_or("it is truncated, or not a NeuroChem network")?;
    let mut text = String::new();
    let read = BzDecoder::new(packed.trim_ascii_start()).take(MAX_TEXT_BYTES as u64 + 1).read_to_string(&mut text);
    match read {
        Ok(0..=MAX_TEXT_BYTES) => Ok(text),
        Ok(_) => Err(format!("it unpacks to more than {MAX_TEXT_BYTES} bytes")),
        Err(error) => Err(format!("it is truncated or corrupt ({error})")),
    }
}

/// What is inside each `layer [ … ]`.
fn blocks(mut rest: &str) -> Result<Vec<&str>, Fault> {
    let mut blocks = Vec::new();
    while !rest.is_empty() {
        let (kind, inside) = rest.split_once('[').unwrap_or((rest, ""));
        if kind.trim() != "layer" {
            return Err(Fault::Unsupported(format!("the NeuroChem block {}", quoted(kind.trim()))));
        }
        // Other brackets close the count of a file, and follow a digit.
        let end = inside.match_indices(']').find(|&(at, _)| inside[..at].trim_end().ends_with(';'));
        let (end, _) = end.ok_or_else(|| format!("layer {} has no end", blocks.len()))?;
        blocks.push(&inside[..end]);
        rest = inside[end + 1..].trim_start();
    }
    Ok(blocks)
}

fn layer(block: &str, last: bool) -> Result<Listed, Fault> {
    let mut entries = Entries::new(block.split(';'))?;
    entries.expect("btchnorm", "0", "batch normalisation")?;
    entries.expect("type", "0", "a layer that is not dense")?;
    let refused = match (entries.number("activation")?, last) {
        (CELU, false) | (IDENTITY, true) => None,
        (CELU, true) => Some("CELU (activation 9) on the last layer".to_owned()),
        (IDENTITY, false) => Some("the identity (activation 6) on a hidden layer".to_owned()),
        (GAUSSIAN, _) => Some("the Gaussian (activation 5)".to_owned()),
        (other, _) => Some(format!("NeuroChem's activation {other}")),
    };
    if let Some(what) = refused {
        return Err(Fault::Unsupported(what));
    }
    let (inputs, outputs) = (entries.number("blocksize")?, entries.number("nodes")?);
    count("inputs of a layer", inputs, 1..=MAX_WIDTH)?;
    count("outputs of a layer", outputs, 1..=MAX_WIDTH)?;
    let (weights, biases) = (file(&mut entries, "weights", inputs * outputs)?, file(&mut entries, "biases", outputs)?);
    entries.finish(&TRAINING)?;
    Ok(Listed { inputs, outputs, weights, biases })
}

/// The name in `FILE:name[count]`.
fn file(entries: &mut Entries, key: &str, expected: usize) -> Result<String, String> {
    let value = entries.take(key)?;
    let parts = value.strip_prefix("FILE:").and_then(|rest| rest.strip_suffix(']')?.split_once('['));
    let (name, listed) = parts.ok_or_else(|| format!("{key} is {}, not FILE:name[count]", quoted(value)))?;
    if name.contains(['/', '\\']) {
        return Err(format!("{} is not a file beside it", quoted(name)));
    }
    match number::<usize>(&format!("the count of {key}"), listed)? {
        listed if listed == expected => Ok(name.trim().to_owned()),
        listed => Err(format!("it lists {listed} {key} in {}, for a layer that has {expected}", quoted(name))),
    }
}
