//! A POSCAR's elements. The layout of VASP 4 has no place for them, so they are taken from where people put them.

use std::fs::File;
use std::path::Path;

use mlipd_atoms::element;

use super::words;
use crate::error::{Doubt, ReadError, at, quote};
use crate::text::{Line, Lines};

pub(super) struct Species {
    /// Empty in the layout of VASP 4.
    elements: Vec<u32>,
    counts: Vec<usize>,
    /// Of the counts.
    line: usize,
}

/// A symbol, or a potential's name such as `Na_pv/6a2f546d` or `H1.25`.
fn element_of(label: &str) -> Option<u32> {
    element::number(label.split(|c: char| !c.is_alphabetic()).next()?)
}

fn is_count(text: &str) -> bool {
    words(text).first().is_some_and(|word| word.parse::<usize>().is_ok()) && !words(text).concat().contains('.')
}

impl Species {
    /// VASP breaks both lines after twenty entries.
    pub fn read(lines: &mut Lines) -> Result<Self, ReadError> {
        let (mut elements, mut rows) = (Vec::new(), Vec::<Vec<usize>>::new());
        while (rows.is_empty() || lines.ahead(0)?.is_some_and(is_count))
            && let Some(line) = lines.next()?
        {
            let wrong = |word: &str, what| at(line.number)(format!("{} is not {what}", quote(word)));
            let words = words(&line.text).into_iter();
            if line.text.trim_start().starts_with(|c: char| c.is_ascii_digit() || c == '-') {
                let count = |word: &str| {
                    word.parse::<u32>().map(|count| count as usize).map_err(|_| wrong(word, "a number of atoms"))
                };
                rows.push(words.map(count).collect::<Result<_, _>>()?);
            } else {
                let symbol = |word| element_of(word).ok_or_else(|| wrong(word, "an element"));
                elements.extend(words.map(symbol).collect::<Result<Vec<_>, _>>()?);
            }
        }
        let line = lines.taken();
        if elements.is_empty() && rows.len() == 2 && rows[0].len() == rows[1].len() {
            elements = rows.remove(0).into_iter().map(|number| number as u32).collect();
            if let Some(number) = elements.iter().find(|&&number| element::symbol(number).is_none()) {
                return Err(at(line - 1)(format!("{number} is not an element")));
            }
        }
        let species = Self { elements, counts: rows.concat(), line };
        match (species.elements.len(), species.counts.len()) {
            _ if species.atoms() == 0 => Err(at(line)("expected the number of atoms of each element".into())),
            (symbols @ 1.., counts) if symbols != counts => {
                Err(at(line)(format!("there are {symbols} elements, but {counts} numbers of atoms")))
            }
            _ => Ok(species),
        }
    }

    pub fn atoms(&self) -> usize {
        self.counts.iter().sum()
    }

    /// Each atom's. All places that name the elements must agree, and prose alone leaves a doubt.
    pub fn numbers(
        &self,
        title: &Line,
        rows: &[Line],
        path: Option<&Path>,
    ) -> Result<(Vec<u32>, Option<Doubt>), ReadError> {
        let each = |elements: Vec<u32>| -> Option<Vec<u32>> {
            let repeated = elements.iter().zip(&self.counts).flat_map(|(&number, &count)| vec![number; count]);
            (elements.len() == self.counts.len()).then(|| repeated.collect())
        };
        if let Some(numbers) = each(self.elements.clone()) {
            return Ok((numbers, None));
        }
        let titled = in_title(&title.text, &self.counts);
        let places = [
            ("the title", titled.clone().and_then(each)),
            ("the labels after the positions", rows.iter().map(|row| after_position(&row.text)).collect()),
            ("the POTCAR beside it", path.and_then(|path| in_potentials(path, "POTCAR")).and_then(each)),
            ("the OUTCAR beside it", path.and_then(|path| in_potentials(path, "OUTCAR")).and_then(each)),
        ];
        let is_guess = places[1..].iter().all(|(_, numbers)| numbers.is_none())
            && !title.text.split_whitespace().all(|word| element::number(word).is_some());
        let mut found = places.into_iter().filter_map(|(place, numbers)| Some((place, numbers?)));
        let remedy = "put a line with their symbols, in the order of the numbers of atoms, above this one";
        let (place, numbers) = found.next().ok_or_else(|| {
            let (count, title) = (self.counts.len(), quote(&title.text));
            at(self.line)(format!(
                "neither the title {title} nor a POTCAR clearly names its {count} element(s); {remedy}"
            ))
        })?;
        match found.find(|(_, others)| *others != numbers) {
            Some((other, _)) => Err(at(self.line)(format!("{place} and {other} name different elements; {remedy}"))),
            None => {
                let part = |(&number, count)| format!("{count} {}", element::symbol(number).unwrap_or_default());
                let parts: Vec<_> = titled.iter().flatten().zip(&self.counts).map(part).collect();
                let text = format!("it is read as {}, by its title alone; to be sure, {remedy}", parts.join(", "));
                Ok((numbers, is_guess.then_some(Doubt { line: self.line, text })))
            }
        }
    }
}

/// A word such as `TiO2`, as elements with their shares.
fn formula(word: &str) -> Option<Vec<(u32, usize)>> {
    let starts: Vec<_> = word.match_indices(|c: char| c.is_ascii_uppercase()).map(|(start, _)| start).collect();
    let part = |(index, &start): (usize, &usize)| {
        let part = &word[start..starts.get(index + 1).copied().unwrap_or(word.len())];
        let (symbol, share) = part.split_at(part.find(|c: char| c.is_ascii_digit()).unwrap_or(part.len()));
        Some((element::number(symbol)?, if share.is_empty() { 1 } else { share.parse::<u16>().ok()?.into() }))
    };
    starts.iter().enumerate().map(part).collect::<Option<_>>().filter(|_| starts.first() == Some(&0))
}

fn in_title(title: &str, counts: &[usize]) -> Option<Vec<u32>> {
    let words = title.split(|c: char| !c.is_alphanumeric()).filter(|word| word.contains(char::is_alphabetic));
    // Words such as "in" and "as" are symbols only where all are.
    let symbols = words.clone().map(|word| element::number(word.trim_end_matches(|c: char| c.is_ascii_digit())));
    if let Some(symbols) = symbols.collect::<Option<Vec<_>>>().filter(|symbols| symbols.len() == counts.len()) {
        return Some(symbols);
    }
    let formulas: Vec<_> = words.filter_map(formula).collect();
    // A formula's order need not be the file's, which only the proportions can show.
    if let [parts] = &formulas[..]
        && parts.iter().any(|&(_, share)| share != 1)
        && !parts.iter().zip(counts).all(|(&(_, share), count)| share * counts[0] == count * parts[0].1)
    {
        return None;
    }
    let mut elements: Vec<_> = formulas.into_iter().flatten().map(|(number, _)| number).collect();
    elements.dedup();
    Some(elements)
}

fn after_position(row: &str) -> Option<u32> {
    let words: Vec<_> =
        row.split(|c: char| c.is_whitespace() || "!#".contains(c)).filter(|word| !word.is_empty()).collect();
    // Three flags are no label, though F is an element.
    words.get(3..).filter(|rest| [1, 4].contains(&rest.len()))?.last().and_then(|label| element_of(label))
}

fn in_potentials(path: &Path, name: &str) -> Option<Vec<u32>> {
    let path = Some(path.with_file_name(name)).filter(|path| path.is_file())?;
    let (mut lines, mut elements) = (Lines::new(Box::new(File::open(path).ok()?)).ok()?, Vec::new());
    // An OUTCAR's steps come after its potentials, and may be gigabytes.
    while let Some(line) = lines.next().ok()?.filter(|line| !line.text.contains("ions per type")) {
        if let ["TITEL", "=", _, label, ..] = words(&line.text)[..] {
            elements.push(element_of(label)?);
        }
    }
    Some(elements)
}
