//! One page of HTML that needs nothing else: the errors, the learning curves and the parity plots.

mod plots;

use std::collections::BTreeSet;

use crate::comparison::Pairs;
use crate::{Comparison, Record};

/// What a page shows.
pub struct Report<'a> {
    /// Its heading.
    pub title: &'a str,
    /// Names, each with some text.
    pub facts: &'a [(&'a str, String)],
    /// Each with its name.
    pub sets: &'a [(&'a str, Comparison)],
    /// Empty if nothing was trained.
    pub history: &'a [Record],
    /// What was said on the way.
    pub notes: &'a [String],
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// That of a metric. A property has its label's.
pub fn unit(metric: &str) -> &'static str {
    match metric.rsplit_once("_mae").or(metric.rsplit_once("_rmse")) {
        Some(("energy", "")) => "eV",
        Some(("energy", _)) => "eV/atom",
        Some(("forces", _)) => "eV/Å",
        Some(("stress", _)) => "eV/Å³",
        _ => "",
    }
}

/// Whether a metric is the one that stands for its quantity.
pub fn is_headline(metric: &str) -> bool {
    metric.ends_with("_mae_per_atom") || (metric.ends_with("_mae") && metric != "energy_mae")
}

/// With four digits that count.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        size @ 1e-5..1e7 => format!("{value:.*}", (3.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.3e}"),
    }
}

/// The rows of a table of errors: a heading, the frames, and each metric with a column for each set and its unit.
pub fn errors(sets: &[(&str, Comparison)]) -> Vec<Vec<String>> {
    let all: Vec<_> = sets.iter().map(|(_, set)| set.metrics()).collect();
    let row = |name: &str, cell: &dyn Fn(usize) -> String| {
        [name.to_owned()].into_iter().chain((0..sets.len()).map(cell)).chain([unit(name).to_owned()]).collect()
    };
    let metrics = BTreeSet::from_iter(all.iter().flat_map(|metrics| metrics.keys()));
    let metrics = metrics
        .into_iter()
        .map(|name| row(name, &|set| all[set].get(name).map_or("-".to_owned(), |&value| number(value))));
    [row("", &|set| sets[set].0.to_owned()), row("frames", &|set| sets[set].1.frames.to_string())]
        .into_iter()
        .chain(metrics)
        .collect()
}

fn figures(heading: &str, figures: Vec<(String, String)>) -> String {
    let figure = |(caption, svg): &(String, String)| {
        format!("<figure><figcaption>{}</figcaption>{svg}</figure>\n", escape(caption))
    };
    let all: String = figures.iter().map(figure).collect();
    if figures.is_empty() { all } else { format!("<h2>{heading}</h2>\n<div class=\"plots\">\n{all}</div>\n") }
}

impl Report<'_> {
    /// The page.
    pub fn html(&self) -> String {
        let facts: String =
            self.facts.iter().map(|(name, text)| format!("<dt>{name}</dt><dd>{}</dd>\n", escape(text))).collect();
        let row = |(index, cells): (usize, &Vec<String>)| {
            let tag = if index == 0 { "th" } else { "td" };
            format!(
                "<tr>{}</tr>\n",
                cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
            )
        };
        let errors: String = errors(self.sets).iter().enumerate().map(row).collect();
        let notes: String = self.notes.iter().map(|note| format!("<li>{}</li>\n", escape(note))).collect();
        format!(
            include_str!("page.html"),
            title = escape(self.title),
            style = include_str!("page.css"),
            facts = facts,
            errors = errors,
            curves = figures("Learning curves", self.curves()),
            parity = figures("Predictions against labels", self.parity()),
            notes = notes,
        )
    }

    fn curves(&self) -> Vec<(String, String)> {
        let [first, _, ..] = self.history else { return Vec::new() };
        let curve = |value: &dyn Fn(&Record) -> Option<f64>| {
            Vec::from_iter(self.history.iter().filter_map(|record| Some((record.epoch as f64, value(record)?))))
        };
        let losses = [
            ("train", curve(&|record| record.train_loss)),
            ("validation", curve(&|record| Some(record.validation_loss))),
        ];
        let shown = first.validation.keys().filter(|name| is_headline(name));
        let metrics = shown.map(|name| {
            let caption = if unit(name).is_empty() { name.clone() } else { format!("{name} ({})", unit(name)) };
            (caption, plots::curves(&[("validation", curve(&|record| record.validation.get(name).copied()))]))
        });
        let rate = ("Learning rate".to_owned(), plots::curves(&[("train", curve(&|record| record.learning_rate))]));
        [("Loss".to_owned(), plots::curves(&losses))].into_iter().chain(metrics).chain([rate]).collect()
    }

    fn parity(&self) -> Vec<(String, String)> {
        let plot = |caption: &str, pairs: &dyn Fn(&Comparison) -> Option<&Pairs>| {
            let all =
                self.sets.iter().filter_map(|(name, set)| Some((*name, pairs(set).filter(|pairs| !pairs.is_empty())?)));
            let (svg, offset) = plots::parity(&Vec::from_iter(all))?;
            let moved = offset.map(|offset| format!("; predictions less their mean error of {}", number(offset)));
            Some((format!("{caption}{}", moved.unwrap_or_default()), svg))
        };
        let own = [
            plot("Energy (eV/atom)", &|set| Some(&set.energies_per_atom)),
            plot("Force components (eV/Å)", &|set| Some(&set.forces)),
            plot("Stress components (eV/Å³)", &|set| Some(&set.stress)),
        ];
        let properties = BTreeSet::from_iter(self.sets.iter().flat_map(|(_, set)| set.properties.keys()));
        own.into_iter()
            .chain(properties.into_iter().map(|name| plot(name, &|set| set.properties.get(name))))
            .flatten()
            .collect()
    }
}
