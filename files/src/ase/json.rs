//! ASE's JSON, whose numbers need not be finite and whose arrays may lie in bytes beside it.

use serde_json::{Number, Value};

/// Arrays become nested lists. A number that is not finite becomes the text `nan`, `inf` or `-inf`.
pub(super) fn parse(text: &str, bytes: &[u8]) -> Result<Value, String> {
    let value = serde_json::from_str(text).or_else(|_| serde_json::from_str(&quote_specials(text)));
    expand(value.map_err(|error| format!("its JSON is damaged: {error}"))?, bytes)
}

/// Where the JSON begins, then the arrays, then the JSON.
pub(super) fn parse_binary(bytes: &[u8]) -> Result<Value, String> {
    let text = bytes.first_chunk().and_then(|&start| bytes.get(usize::try_from(u64::from_le_bytes(start)).ok()?..));
    parse(&String::from_utf8_lossy(text.ok_or("its data is damaged")?), bytes)
}

fn quote_specials(text: &str) -> String {
    let (mut result, mut quoted) = (String::new(), false);
    for piece in text.split_inclusive('"') {
        if quoted {
            result += piece;
            quoted = piece.bytes().rev().skip(1).take_while(|&byte| byte == b'\\').count() % 2 == 1;
        } else {
            result += &piece.replace("NaN", "\"nan\"").replace("-Infinity", "\"-inf\"").replace("Infinity", "\"inf\"");
            quoted = true;
        }
    }
    result
}

fn expand(value: Value, bytes: &[u8]) -> Result<Value, String> {
    Ok(match value {
        Value::Array(items) => items.into_iter().map(|item| expand(item, bytes)).collect::<Result<_, _>>()?,
        Value::Object(mut entries) => match entries.remove("__ndarray__") {
            Some(parts) => array(parts, bytes).ok_or("it has an array that is damaged")?,
            None => {
                let entry = |(key, value)| Ok((key, expand(value, bytes)?));
                Value::Object(entries.into_iter().map(entry).collect::<Result<_, String>>()?)
            }
        },
        other => other,
    })
}

fn array(parts: Value, bytes: &[u8]) -> Option<Value> {
    let (shape, kind, content): (Vec<usize>, String, Value) = serde_json::from_value(parts).ok()?;
    let count = shape.iter().try_fold(1, |count: usize, &size| count.checked_mul(size))?;
    let items = match content {
        Value::Array(items) => Some(items),
        offset => decode(&kind, bytes.get(usize::try_from(offset.as_u64()?).ok()?..)?, count),
    };
    // One of a type that has no place in a file of text, such as a complex one, is nothing.
    Some(
        items
            .filter(|items| items.len() == count && shape.len() <= 32)
            .map_or(Value::Null, |items| nest(&shape, &items)),
    )
}

pub(super) fn real(number: f64) -> Value {
    Number::from_f64(number).map_or_else(|| number.to_string().to_lowercase().into(), Value::Number)
}

/// So many numbers of one of NumPy's types.
pub(super) fn decode(kind: &str, bytes: &[u8], count: usize) -> Option<Vec<Value>> {
    fn each<const N: usize>(bytes: &[u8], count: usize, one: impl Fn([u8; N]) -> Value) -> Option<Vec<Value>> {
        Some(bytes.as_chunks().0.get(..count)?.iter().copied().map(one).collect())
    }
    match kind {
        "float64" => each(bytes, count, |item| real(f64::from_le_bytes(item))),
        "float32" => each(bytes, count, |item| real(f32::from_le_bytes(item).into())),
        "int64" => each(bytes, count, |item| i64::from_le_bytes(item).into()),
        "int32" => each(bytes, count, |item| i32::from_le_bytes(item).into()),
        "int16" => each(bytes, count, |item| i16::from_le_bytes(item).into()),
        "int8" => each(bytes, count, |item| i8::from_le_bytes(item).into()),
        "uint64" => each(bytes, count, |item| u64::from_le_bytes(item).into()),
        "uint32" => each(bytes, count, |item| u32::from_le_bytes(item).into()),
        "uint16" => each(bytes, count, |item| u16::from_le_bytes(item).into()),
        "uint8" => each(bytes, count, |[item]| item.into()),
        "bool" => each(bytes, count, |[item]| (item != 0).into()),
        _ => None,
    }
}

pub(super) fn nest(shape: &[usize], items: &[Value]) -> Value {
    match shape {
        [] => items[0].clone(),
        [_, rest @ ..] => items
            .chunks(rest.iter().fold(1, |size: usize, &n| size.saturating_mul(n)).max(1))
            .map(|part| nest(rest, part))
            .collect(),
    }
}
