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
    Err(TermError::Invalid(match (named().next(), &similar(&name)[..]) {
        (Some(other), _) => format!(
            "D3 has no parameters for the functional {given:?} with {} damping; use {} damping, or give {needed} in \
             place of the functional",
            damping.name(),
            other.damping.name()
        ),
        // Such a name does not always say its damping: ωB97X-D3 has zero damping.
        _ if name.contains("d3") => format!(
            "{given:?} names a whole method; give D3 the functional alone, and the damping of that method, bj or zero"
        ),
        (None, []) => format!(
            "D3 does not know the functional {given:?}; name one such as \"pbe\", \"r2scan\" or \"b3lyp\", or give \
             {needed} in its place"
        ),
        (None, similar) => format!(
            "D3 does not know the functional {given:?}; unless it is a misspelling of one of {similar:?}, give {needed} \
             in its place"
        ),
    }))
}

/// A name as the table spells it.
fn plain(name: &str) -> String {
    let name = name.to_lowercase().replace(['-', '‐', '–', '_', '/', '(', ')', ' '], "");
    name.replace("omega", "w").replace('ω', "w").replace('τ', "tau").replace('²', "2")
}

/// Several, because names that differ by a letter are different functionals.
fn similar(name: &str) -> Vec<&'static str> {
    let mut names: Vec<_> = ENTRIES.iter().flat_map(|entry| entry.names.iter().copied()).collect();
    names.retain(|known| strsim::normalized_damerau_levenshtein(name, known) >= 0.5);
    names.sort_by_key(|&known| (strsim::damerau_levenshtein(name, known), known.len(), known));
    names.dedup();
    names.truncate(4);
    names
}
