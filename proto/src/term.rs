//! A term as command lines and configuration files write it: `d3:pbe,damping=zero`.

use std::str::FromStr;

use crate::v1::term::Kind;
use crate::v1::{self, coulomb, d3, emle};

fn parse<T: FromStr>(text: &str, wanted: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("give {wanted}, not {text:?}"))
}

fn number(text: &str) -> Result<Option<f64>, String> {
    parse(text, "a number").map(Some)
}

/// One of an enumeration's values, by the end of its name.
fn choice<T: Into<i32>>(found: fn(&str) -> Option<T>, prefix: &str, text: &str, all: &str) -> Result<i32, String> {
    let value = found(&format!("{prefix}_{}", text.to_uppercase())).map(Into::into).filter(|&value| value != 0);
    value.ok_or_else(|| format!("give {all}, not {text:?}"))
}

fn unknown(known: &str) -> String {
    format!("there is no such setting; they are {known}")
}

fn set_d3(term: &mut v1::D3, key: &str, text: &str) -> Result<(), String> {
    match key {
        "functional" => term.functional = text.to_owned(),
        "damping" => term.damping = choice(d3::Damping::from_str_name, "DAMPING", text, "bj or zero")?,
        "s6" => term.s6 = number(text)?,
        "s8" => term.s8 = number(text)?,
        "a1" => term.a1 = number(text)?,
        "a2" => term.a2 = number(text)?,
        "rs6" => term.rs6 = number(text)?,
        "rs8" => term.rs8 = number(text)?,
        "alpha" => term.alpha = number(text)?,
        "three_body" => term.three_body = parse(&text.to_lowercase(), "true or false")?,
        "s9" => term.s9 = number(text)?,
        "cutoff" => term.cutoff = number(text)?,
        "coordination_cutoff" => term.coordination_cutoff = number(text)?,
        "three_body_cutoff" => term.three_body_cutoff = number(text)?,
        "smoothing" => term.smoothing = parse(text, "a number")?,
        _ => Err(unknown(
            "functional, damping, s6, s8, a1, a2, rs6, rs8, alpha, three_body, s9, cutoff, coordination_cutoff, \
             three_body_cutoff and smoothing",
        ))?,
    }
    Ok(())
}

fn set_coulomb(term: &mut v1::Coulomb, key: &str, text: &str) -> Result<(), String> {
    match key {
        "method" => term.method = choice(coulomb::Method::from_str_name, "METHOD", text, "pme, ewald, dsf or direct")?,
        "cutoff" => term.cutoff = number(text)?,
        "alpha" => term.alpha = number(text)?,
        "accuracy" => term.accuracy = number(text)?,
        "mesh_spacing" => term.mesh_spacing = number(text)?,
        "mesh_dimensions" => {
            let sizes = text.split('x').map(|size| parse(size, "whole numbers, as in 32x32x48"));
            term.mesh_dimensions = sizes.collect::<Result<_, _>>()?;
        }
        "spline_order" => term.spline_order = Some(parse(text, "a whole number")?),
        _ => Err(unknown("method, cutoff, alpha, accuracy, mesh_spacing, mesh_dimensions and spline_order"))?,
    }
    Ok(())
}

fn set_emle(term: &mut v1::Emle, key: &str, text: &str) -> Result<(), String> {
    match key {
        "embedding" => term.embedding = text.to_owned(),
        "method" => {
            term.method =
                choice(emle::Method::from_str_name, "METHOD", text, "electrostatic, nonpol, mechanical or mm")?
        }
        _ => Err(unknown("embedding and method"))?,
    }
    Ok(())
}

/// The first setting may leave out its key, which is then `first`.
fn settings<T: Default>(
    text: &str,
    first: &str,
    set: fn(&mut T, &str, &str) -> Result<(), String>,
) -> Result<T, String> {
    let (mut term, mut seen) = (T::default(), Vec::new());
    for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (key, value) = match entry.split_once('=') {
            Some((key, value)) => (key.trim(), value.trim()),
            None if seen.is_empty() => (first, entry),
            None => return Err(format!("write {entry:?} as KEY=VALUE")),
        };
        if seen.contains(&key) {
            return Err(format!("{key} is given twice"));
        }
        set(&mut term, key, value).map_err(|reason| format!("{key}: {reason}"))?;
        seen.push(key);
    }
    Ok(term)
}

impl FromStr for v1::Term {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        let kind = match &*name.trim().to_lowercase() {
            "d3" => Kind::D3(settings(rest, "functional", set_d3)?),
            "coulomb" => Kind::Coulomb(settings(rest, "method", set_coulomb)?),
            "emle" => Kind::Emle(settings(rest, "embedding", set_emle)?),
            _ => return Err("a term is d3:FUNCTIONAL, coulomb:METHOD or emle:NAME, and then any ,KEY=VALUE".into()),
        };
        Ok(Self { kind: Some(kind) })
    }
}
