//! The published damping parameters, by a functional's name.

use std::sync::LazyLock;

use super::Damping;
use crate::terms::TermError;

struct Entry {
    names: Vec<&'static str>,
    damping: Damping,
    parameters: [f64; 4],
}

static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let lines = include_str!("data/functionals.txt").lines().filter(|line| !line.starts_with('#'));
    let entry = |line: &'static str| {
        let words: Vec<&str> = line.split_whitespace().collect();
        Entry {
            names: words[0].split(',').collect(),
            damping: if words[1] == Damping::Zero.name() { Damping::Zero } else { Damping::BeckeJohnson },
            parameters: [2, 3, 4, 5].map(|column| words[column].parse().expect("the table has numbers")),
        }
    };
    lines.map(entry).collect()
});

/// s6 and s8, and then a1 and a2, or rs6 and rs8.
pub(super) fn parameters(functional: &str, damping: Damping) -> Result<[f64; 4], TermError> {
    let given: String = functional.chars().take(100).collect();
    let name = plain(&given);
    let named = || ENTRIES.iter().filter(|entry| entry.names.contains(&name.as_str()));
    if let Some(entry) = named().find(|entry| entry.damping == damping) {
        return Ok(entry.parameters);
    }
    let needed = damping.needed();
    Err(TermError::Invalid(match (named().next(), nearest(&name)) {
        (Some(other), _) => format!(
            "D3 has no parameters for the functional {given:?} with {} damping; use {} damping, or give {needed} in \
             place of the functional",
            damping.name(),
            other.damping.name()
        ),
        (None, Some(known)) => format!(
            "D3 does not know the functional {given:?}; did you mean {known:?}? If not, give {needed} in its place"
        ),
        (None, None) => format!(
            "D3 does not know the functional {given:?}; name one such as \"pbe\", \"r2scan\" or \"b3lyp\", or give \
             {needed} in its place"
        ),
    }))
}

/// A name as the table spells it.
fn plain(name: &str) -> String {
    let name = name.to_lowercase().replace(['-', '‐', '–', '_', '/', '(', ')', ' '], "");
    name.replace("omega", "w").replace('ω', "w").replace('τ', "tau").replace('²', "2")
}

fn nearest(name: &str) -> Option<&'static str> {
    // The name of a whole method, such as PBE-D3(BJ), starts with that of its functional.
    let name = name.split("d3").next().unwrap_or(name);
    let names = ENTRIES.iter().flat_map(|entry| &entry.names);
    let rated = names.map(|&known| (strsim::normalized_damerau_levenshtein(name, known), known));
    rated.filter(|&(likeness, _)| likeness >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known)
}
