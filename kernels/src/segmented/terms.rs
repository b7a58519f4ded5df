//! A polynomial's paths as strided sums, which is all that the kernels know of it.

use std::collections::BTreeMap;

use super::Operand;
use super::descriptor::Descriptor;

/// An array that terms read or write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Array {
    Input(usize),
    /// The coefficients of all paths that have more than one.
    Constants,
    /// What the step with this number leaves for later ones, for each row of the batch.
    Temporary(usize),
    Output,
}

/// Some numbers in a row of an array.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub array: Array,
    pub offset: usize,
    /// For each mode of the term. It is 0 for those that this place lacks.
    pub strides: Vec<usize>,
}

/// `output += coefficient × Π factors`, for every value of every mode.
#[derive(Debug, Clone)]
pub(crate) struct Term {
    pub coefficient: f64,
    /// Of each mode. None is 1.
    pub extents: Vec<usize>,
    pub factors: Vec<Place>,
    pub output: Place,
}

impl Term {
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.factors.iter().chain([&self.output])
    }

    pub fn places_mut(&mut self) -> impl Iterator<Item = &mut Place> {
        self.factors.iter_mut().chain([&mut self.output])
    }

    /// The numbers that one of its places has.
    pub fn count(&self, place: &Place) -> usize {
        self.extents.iter().zip(&place.strides).filter(|(_, stride)| **stride > 0).map(|(extent, _)| extent).product()
    }

    /// How far from its start a place is, for each value of the chosen modes. The last mode runs fastest.
    pub fn offsets(&self, place: &Place, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.extents.len()).filter(|&mode| chosen(mode)).fold(vec![0], |outer, mode| {
            let steps = (0..self.extents[mode]).map(|step| step * place.strides[mode]);
            outer.into_iter().flat_map(|start| steps.clone().map(move |step| start + step)).collect()
        })
    }

    /// With the other modes held at 0.
    pub fn keeping(mut self, kept: impl Fn(usize) -> bool) -> Self {
        let filter = |all: &[usize]| (0..all.len()).filter(|&mode| kept(mode)).map(|mode| all[mode]).collect();
        self.extents = filter(&self.extents);
        self.places_mut().for_each(|place| place.strides = filter(&place.strides));
        self
    }
}

fn starts(operand: &Operand) -> Vec<usize> {
    let sizes = operand.segments.iter().map(|shape| shape.iter().product::<usize>());
    sizes.scan(0, |next, size| Some(std::mem::replace(next, *next + size))).collect()
}

/// A term for each path of an output, and their constants, which are a last factor.
pub(super) fn lower(descriptor: &Descriptor, output: usize) -> (Vec<Term>, Vec<f64>) {
    let inputs = Vec::from_iter(descriptor.inputs.iter().map(starts));
    let outputs = starts(&descriptor.outputs[output]);
    let (mut terms, mut constants) = (Vec::new(), Vec::new());
    for product in descriptor.products.iter().filter(|product| product.output == output) {
        let ((operands, own), last) = (product.modes(), product.inputs.len());
        for path in &product.paths {
            let mut modes = descriptor.extents(product, path).expect("the descriptor has been checked");
            modes.retain(|(_, extent)| *extent > 1);
            let place = |array, offset, subscripts: &str| {
                let (mut strides, mut stride) = (vec![0; modes.len()], 1);
                for at in subscripts.chars().rev().filter_map(|mode| modes.iter().position(|each| each.0 == mode)) {
                    strides[at] = stride;
                    stride *= modes[at].1;
                }
                Place { array, offset, strides }
            };
            let factors = product.inputs.iter().zip(&path.segments).zip(&operands);
            let factors = factors.map(|((&input, &at), own)| place(Array::Input(input), inputs[input][at], own));
            let mut term = Term {
                coefficient: 1.0,
                extents: modes.iter().map(|(_, extent)| *extent).collect(),
                factors: factors.collect(),
                output: place(Array::Output, outputs[path.segments[last]], operands[last]),
            };
            if let [only] = path.coefficients[..] {
                term.coefficient = only;
            } else {
                term.factors.push(place(Array::Constants, constants.len(), own));
                constants.extend(&path.coefficients);
            }
            terms.push(term);
        }
    }
    (terms, constants)
}

/// A term for each constant that is not zero, with equal terms merged, in the order of their outputs.
pub(super) fn flatten(terms: &[Term], constants: &[f64]) -> Vec<Term> {
    let mut merged = BTreeMap::new();
    for term in terms {
        let mut rest = term.clone();
        let own = rest.factors.pop_if(|place| place.array == Array::Constants);
        let fixed = |mode: usize| own.as_ref().is_some_and(|place| place.strides[mode] > 0);
        let values = match &own {
            Some(place) => term.offsets(place, fixed).into_iter().map(|at| constants[place.offset + at]).collect(),
            None => vec![1.0],
        };
        let moves = Vec::from_iter(rest.places().map(|place| term.offsets(place, fixed)));
        let rest = rest.keeping(|mode| !fixed(mode));
        for (entry, value) in values.into_iter().enumerate().filter(|(_, value)| *value != 0.0) {
            let mut moved = rest.clone();
            moved.places_mut().zip(&moves).for_each(|(place, moves)| place.offset += moves[entry]);
            moved.factors.sort();
            *merged.entry((moved.output, moved.extents, moved.factors)).or_insert(0.0) += term.coefficient * value;
        }
    }
    let term = |((output, extents, factors), coefficient)| Term { coefficient, extents, factors, output };
    merged.into_iter().filter(|(_, coefficient)| *coefficient != 0.0).map(term).collect()
}
