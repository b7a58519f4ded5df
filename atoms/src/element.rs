//! The elements.

const SYMBOLS: [&str; 118] = [
    "H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne", "Na", "Mg", "Al", "Si", "P", "S", "Cl", "Ar", "K", "Ca",
    "Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Zn", "Ga", "Ge", "As", "Se", "Br", "Kr", "Rb", "Sr", "Y",
    "Zr", "Nb", "Mo", "Tc", "Ru", "Rh", "Pd", "Ag", "Cd", "In", "Sn", "Sb", "Te", "I", "Xe", "Cs", "Ba", "La", "Ce",
    "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm", "Yb", "Lu", "Hf", "Ta", "W", "Re", "Os", "Ir",
    "Pt", "Au", "Hg", "Tl", "Pb", "Bi", "Po", "At", "Rn", "Fr", "Ra", "Ac", "Th", "Pa", "U", "Np", "Pu", "Am", "Cm",
    "Bk", "Cf", "Es", "Fm", "Md", "No", "Lr", "Rf", "Db", "Sg", "Bh", "Hs", "Mt", "Ds", "Rg", "Cn", "Nh", "Fl", "Mc",
    "Lv", "Ts", "Og",
];

/// 2S + 1 of the ground term of each neutral atom. Beyond Z = 108 it is that of the element above.
const MULTIPLICITIES: [u8; 118] = [
    2, 1, 2, 1, 2, 3, 4, 3, 2, 1, 2, 1, 2, 3, 4, 3, 2, 1, 2, 1, 2, 3, 4, 7, 6, 5, 4, 3, 2, 1, 2, 3, 4, 3, 2, 1, 2, 1,
    2, 3, 6, 7, 6, 5, 4, 1, 2, 1, 2, 3, 4, 3, 2, 1, 2, 1, 2, 1, 4, 5, 6, 7, 8, 9, 6, 5, 4, 3, 2, 1, 2, 3, 4, 5, 6, 5,
    4, 3, 2, 1, 2, 3, 4, 3, 2, 1, 2, 1, 2, 3, 4, 5, 6, 7, 8, 9, 6, 5, 4, 3, 2, 1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1, 2, 3,
    4, 3, 2, 1,
];

/// The spin multiplicity of a neutral atom in its ground state.
pub fn multiplicity(number: u32) -> Option<u8> {
    MULTIPLICITIES.get((number as usize).checked_sub(1)?).copied()
}

/// The symbol of an atomic number, if it is an element's.
pub fn symbol(number: u32) -> Option<&'static str> {
    SYMBOLS.get((number as usize).checked_sub(1)?).copied()
}

/// The atomic number of a symbol in any letter case.
pub fn number(symbol: &str) -> Option<u32> {
    let index = SYMBOLS.iter().position(|known| known.eq_ignore_ascii_case(symbol))?;
    Some(index as u32 + 1)
}

/// The symbol of an atomic number, or `Z = 119` where there is none.
pub fn name(number: u32) -> String {
    symbol(number).map_or_else(|| format!("Z = {number}"), str::to_owned)
}

/// Elements in ascending order, with long runs shortened: `H-Bi Ac-Pu`.
pub fn list(numbers: &[u32]) -> String {
    let mut sorted = numbers.to_vec();
    sorted.sort_unstable();
    let runs = sorted.chunk_by(|a, b| a + 1 == *b).flat_map(|run| match run {
        [first, .., last] if run.len() > 5 => vec![format!("{}-{}", name(*first), name(*last))],
        _ => run.iter().map(|&z| name(z)).collect(),
    });
    runs.collect::<Vec<_>>().join(" ")
}
