//! The definition of a segmented polynomial, which is the reference for the other methods.

use mlipd_fused::cpu::Real;

use super::{Entry, Operands};
use crate::segmented::Form;
use crate::segmented::terms::Place;

pub(super) fn run<T: Real>(operands: &Operands<T>, entries: &[Entry], output: &mut [T]) {
    let Form::Naive(terms) = &operands.job.plan.form else { unreachable!("the program follows the form") };
    for term in terms {
        let mut modes = vec![0; term.extents.len()];
        for mut count in 0..term.extents.iter().product() {
            for (mode, extent) in modes.iter_mut().zip(&term.extents).rev() {
                (count, *mode) = (count / extent, count % extent);
            }
            let at = |place: &Place| place.offset + modes.iter().zip(&place.strides).map(|(a, b)| a * b).sum::<usize>();
            for entry in entries {
                let factors = term.factors.iter().map(|place| operands.row(place.array, entry.row)[at(place)]);
                output[entry.output + at(&term.output)] += factors.fold(T::from_f64(term.coefficient), |a, b| a * b);
            }
        }
    }
}
