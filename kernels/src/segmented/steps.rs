//! Contracting a term's factors two at a time, the cheapest pair first.

use super::terms::{Array, Place, Term};

/// Terms of at most two factors, of which the last adds to the output what `term` does.
///
/// No step has two factors that the whole batch shares, so each can be computed for many rows at once.
pub(super) fn steps(term: &Term, shared: impl Fn(Array) -> bool) -> Vec<Term> {
    let (mut rest, mut steps) = (term.clone(), Vec::new());
    loop {
        let (count, own) = (rest.factors.len(), |at: &usize| !shared(rest.factors[*at].array));
        let chosen = if count > 1 && !(0..count).any(|at| own(&at)) {
            Vec::from_iter((0..count).min_by_key(|&at| rest.count(&rest.factors[at])))
        } else if count > 2 {
            // Of very many factors, only the first few are weighed against the others.
            let pairs = (0..count).filter(own).take(4).flat_map(|a| (0..count).map(move |b| vec![a, b]));
            let cost = |pair: &Vec<usize>| {
                let (step, _) = contract(&rest, pair, 0);
                step.extents.iter().product::<usize>() + step.count(&step.output)
            };
            pairs.filter(|pair| pair[0] != pair[1]).min_by_key(cost).expect("one factor is not shared")
        } else {
            steps.push(without_idle_modes(rest));
            return steps;
        };
        let (step, result) = contract(&rest, &chosen, steps.len());
        steps.push(step);
        let others = (0..count).filter(|at| !chosen.contains(at)).map(|at| rest.factors[at].clone());
        rest.factors = [result].into_iter().chain(others).collect();
    }
}

/// The step that multiplies some factors and sums over the modes that only they have, and its result as a factor.
fn contract(term: &Term, chosen: &[usize], number: usize) -> (Term, Place) {
    let (mut strides, mut size) = (vec![0; term.extents.len()], 1);
    for mode in (0..strides.len()).rev() {
        let users = || term.places().enumerate().filter(|(_, place)| place.strides[mode] > 0);
        if users().any(|(at, _)| chosen.contains(&at)) && users().any(|(at, _)| !chosen.contains(&at)) {
            strides[mode] = size;
            size *= term.extents[mode];
        }
    }
    let result = Place { array: Array::Temporary(number), offset: 0, strides };
    let factors = chosen.iter().map(|&at| term.factors[at].clone()).collect();
    let step = Term { coefficient: 1.0, extents: term.extents.clone(), factors, output: result.clone() };
    (without_idle_modes(step), result)
}

fn without_idle_modes(term: Term) -> Term {
    let used = Vec::from_iter((0..term.extents.len()).map(|mode| term.places().any(|place| place.strides[mode] > 0)));
    term.keeping(|mode| used[mode])
}
