//! Python's values as the keys and columns of extended XYZ, spelt so that ASE reads them back.

use serde_json::Value;

use crate::Frame;

/// The kind and the text of a field.
fn field(value: &Value) -> Option<(char, String)> {
    Some(match value {
        Value::Bool(flag) => ('L', if *flag { "T" } else { "F" }.into()),
        Value::Number(number) => (if number.is_f64() { 'R' } else { 'I' }, number.to_string()),
        Value::String(text) if ["nan", "inf", "-inf"].contains(&&**text) => ('R', text.clone()),
        Value::String(text) => ('S', text.clone()),
        _ => return None,
    })
}

fn fields(value: &Value) -> Option<Vec<(char, String)>> {
    match value {
        Value::Array(items) => Some(items.iter().map(fields).collect::<Option<Vec<_>>>()?.concat()),
        one => Some(vec![field(one)?]),
    }
}

/// With a row for each atom. Any other array becomes a key.
pub(super) fn set_column(frame: &mut Frame, name: &str, array: &Value) {
    let rows = array.as_array().filter(|rows| rows.len() == frame.structure().atoms());
    let rows = rows.and_then(|rows| rows.iter().map(fields).collect::<Option<Vec<_>>>());
    let is_even = |rows: &Vec<Vec<_>>| rows.iter().all(|row| row.len() == rows[0].len() && !row.is_empty());
    let is_free = !name.is_empty() && !name.contains(':') && !["species", "pos", "z"].contains(&&*name.to_lowercase());
    let Some(rows) = rows.filter(|rows| is_even(rows) && is_free) else { return set_key(frame, name, array) };
    let has = |kind: &char| rows.iter().flatten().any(|(own, _)| own == kind);
    let word = |(_, text): &(char, String)| match text.split_whitespace().collect::<Vec<_>>() {
        words if words.is_empty() => "_".to_owned(),
        words => words.join("_"),
    };
    let text = rows.iter().map(|row| row.iter().map(word).collect::<Vec<_>>().join(" ")).collect();
    frame.set_rows(name, "SRI".chars().find(has).unwrap_or('L'), rows[0].len(), text);
}

pub(super) fn set_key(frame: &mut Frame, name: &str, value: &Value) {
    let numbers = fields(value).filter(|fields| !fields.is_empty() && fields.iter().all(|(kind, _)| *kind != 'S'));
    let is_matrix = value[0].is_array();
    let text = match (value, numbers.map(|fields| fields.into_iter().map(|(_, text)| text).collect::<Vec<_>>())) {
        (Value::Null, _) => return,
        (Value::String(text), _) => text.clone(),
        (_, Some(fields)) => match (name, &fields[..]) {
            ("stress" | "virial", [xx, yy, zz, yz, xz, xy]) => {
                [xx, xy, xz, xy, yy, yz, xz, yz, zz].map(String::as_str).join(" ")
            }
            // ASE has these two by columns.
            ("stress" | "virial", nine @ [_, _, _, _, _, _, _, _, _]) if is_matrix => {
                [0, 3, 6, 1, 4, 7, 2, 5, 8].map(|place| nine[place].as_str()).join(" ")
            }
            _ if is_matrix => format!("_JSON {value}"),
            _ => fields.join(" "),
        },
        (_, None) => format!("_JSON {value}"),
    };
    let is_taken = ["lattice", "properties", "pbc"].contains(&&*name.to_lowercase());
    frame.set_info(&if is_taken { format!("{name}_") } else { name.to_owned() }, Some(&text));
}
