//! The reference data, in eV and Å. `data/build_tables.py` gives their source and the layout of their file.

use std::sync::LazyLock;

use mlipd_fused::cpu::dispersion::{Coefficient, REFERENCES, VALUES};

use crate::units::{BOHR, HARTREE};

pub(super) const ELEMENTS: usize = 94;

/// k₃ of the paper's equation 16.
const SHARPNESS: f64 = 4.0;

pub(super) static TABLES: LazyLock<Tables> = LazyLock::new(Tables::read);

/// An element is its atomic number less 1.
pub(super) struct Tables {
    elements: Vec<Element>,
    /// For each element with each up to itself: the cutoff radius, and where their coefficients start.
    pairs: Vec<(f64, usize)>,
    coefficients: Vec<f64>,
}

struct Element {
    /// The covalent radius, times 4/3.
    radius: f64,
    /// The root of Q in the paper's equation 9.
    moment: f64,
    /// The coordination number of each reference.
    counts: Vec<f64>,
}

/// How much of each of its element's references an atom has, and the derivatives by its coordination number.
#[derive(Clone, Copy, Default)]
pub(super) struct Weights {
    values: [f64; REFERENCES],
    slopes: [f64; REFERENCES],
}

impl Weights {
    /// As a tile has them.
    #[inline]
    pub fn interleaved(&self) -> [f64; VALUES] {
        std::array::from_fn(|index| [&self.values, &self.slopes][index % 2][index / 2 + 1])
    }
}

impl Tables {
    fn read() -> Self {
        let mut words = include_bytes!("data/tables.bin").as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        let mut next = || f64::from(words.next().expect("the file has every element"));
        let elements: Vec<Element> = (1..=ELEMENTS)
            .map(|number| {
                let (references, radius, ratio) = (next() as usize, next() / 1e4, next() / 1e4);
                let moment = (0.5 * (number as f64).sqrt() * ratio).sqrt() * BOHR;
                Element { radius: radius * 4.0 / 3.0, moment, counts: (0..references).map(|_| next() / 1e4).collect() }
            })
            .collect();
        let (mut pairs, mut coefficients, unit) = (Vec::new(), Vec::new(), HARTREE * BOHR.powi(6) / 1e4);
        for (index, first) in elements.iter().enumerate() {
            for second in &elements[..=index] {
                pairs.push((next() / 1e4, coefficients.len()));
                coefficients.extend((0..first.counts.len() * second.counts.len()).map(|_| next() * unit));
            }
        }
        Self { elements, pairs, coefficients }
    }

    fn pair(&self, a: usize, b: usize) -> (f64, usize) {
        self.pairs[a.max(b) * (a.max(b) + 1) / 2 + a.min(b)]
    }

    /// The distance at which a neighbour counts as a half.
    pub fn bond(&self, a: usize, b: usize) -> f64 {
        self.elements[a].radius + self.elements[b].radius
    }

    /// R₀ of zero damping.
    pub fn radius(&self, a: usize, b: usize) -> f64 {
        self.pair(a, b).0
    }

    /// C₈ / C₆.
    pub fn ratio(&self, a: usize, b: usize) -> f64 {
        3.0 * (self.elements[a].moment * self.elements[b].moment)
    }

    /// Gaussians in the coordination number, over their sum.
    ///
    /// They are taken relative to the largest, so that far above every reference, where each would underflow, the
    /// highest has all the weight.
    pub fn weights(&self, element: usize, count: f64) -> Weights {
        let (references, mut weights) = (&self.elements[element].counts, Weights::default());
        let distance = |reference: &f64| (reference - count).abs();
        let nearest = references.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0.0);
        for (value, reference) in weights.values.iter_mut().zip(references) {
            let exponent = SHARPNESS * (reference - nearest) * (2.0 * count - reference - nearest);
            // Denormal numbers are slow.
            *value = if exponent < -100.0 { 0.0 } else { exponent.exp() };
        }
        let sum: f64 = weights.values.iter().sum();
        weights.values.iter_mut().for_each(|value| *value /= sum);
        let mean: f64 = weights.values.iter().zip(references).map(|(value, at)| value * (at - nearest)).sum();
        for ((slope, value), reference) in weights.slopes.iter_mut().zip(weights.values).zip(references) {
            *slope = 2.0 * SHARPNESS * value * (reference - nearest - mean);
        }
        weights
    }

    /// C₆ of an atom of element `a`, which has the weights, with atoms of element `b`.
    pub fn coefficient(&self, a: usize, weights: &Weights, b: usize) -> Coefficient {
        let ([rows, columns], start) = ([a, b].map(|element| self.elements[element].counts.len()), self.pair(a, b).1);
        let (down, across) = if a >= b { (columns, 1) } else { (1, rows) };
        let mut sum = Coefficient { weights: columns - 1, terms: [0.0; REFERENCES], slopes: [0.0; REFERENCES] };
        for row in 0..rows {
            let first = self.coefficients[start + row * down];
            for column in 0..columns {
                let c6 =
                    if column == 0 { first } else { self.coefficients[start + row * down + column * across] - first };
                sum.terms[column] += weights.values[row] * c6;
                sum.slopes[column] += weights.slopes[row] * c6;
            }
        }
        sum
    }
}
