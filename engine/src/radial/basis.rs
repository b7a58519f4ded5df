//! The input of the radial networks.

use mlipd_models::Program;
use mlipd_models::program::{Basis, Envelope, Kind, Transform};

use crate::dual::Dual;

/// Falls from 1 at x = 0 to 0 at x = 1, with two vanishing derivatives there.
pub(crate) fn polynomial_envelope(x: Dual, p: f64) -> Dual {
    let quadratic = (x * (-p * (p + 1.0) / 2.0) + p * (p + 2.0)) * x - (p + 1.0) * (p + 2.0) / 2.0;
    x.powf(p) * quadratic + 1.0
}

/// The factor of the networks' inputs, and that of their outputs. One is the envelope, and the other 1.
pub(crate) fn factors(program: &Program, distance: f64) -> [Dual; 2] {
    let envelope = envelope(program.basis.envelope, Dual::variable(distance), program.cutoff);
    if program.basis.envelope_last { [1.0.into(), envelope] } else { [envelope, 1.0.into()] }
}

fn envelope(envelope: Envelope, r: Dual, cutoff: f64) -> Dual {
    match envelope {
        Envelope::Polynomial { power } => polynomial_envelope(r / cutoff, power),
        Envelope::Xplor { start } if r.value < start => 1.0.into(),
        Envelope::Xplor { start } => {
            let (square, inner, outer) = (r * r, start * start, cutoff * cutoff);
            (square - outer) * (square - outer) * (square * 2.0 + (outer - 3.0 * inner)) / (outer - inner).powi(3)
        }
    }
}

fn transform(transform: Transform, r: Dual, radii: f64) -> Dual {
    match transform {
        Transform::Agnesi { a, p, q } => {
            let s = r * (2.0 / radii);
            (s.powf(q) * a / (s.powf(q - p) + 1.0) + 1.0).recip()
        }
        Transform::Soft { steepness } => {
            let (low, high) = (0.75 * radii, 4.0 / 3.0 * radii);
            let blend = (((r - (low + high) / 2.0) * (steepness / (high - low))).tanh() + 1.0) * 0.5;
            (r - low) * blend + low
        }
        Transform::SoftShift { a, b } => {
            let s = r * (4.0 / radii);
            r - (s + s.powf(b) * a).tanh() * 0.5 + 0.5
        }
    }
}

/// Every basis function at a distance, for a pair whose covalent radii add up to `radii`.
pub(crate) fn evaluate(program: &Program, radii: f64, distance: f64) -> Vec<Dual> {
    let r = Dual::variable(distance);
    let x = program.basis.transform.map_or(r, |kind| transform(kind, r, radii));
    let row = |weights| program.graph.matrix(weights, Kind::default()).into_iter();
    let functions: Vec<Dual> = match &program.basis.basis {
        Basis::Bessel { frequencies, prefactor } => row(frequencies).map(|f| (x * f).sin() / x * *prefactor).collect(),
        Basis::Gaussian { centres, exponent } => row(centres).map(|c| ((x - c) * (x - c) * *exponent).exp()).collect(),
        Basis::Chebyshev { count } => {
            let pairs = std::iter::successors(Some((Dual::from(1.0), x)), |&(a, b)| Some((b, x * b * 2.0 - a)));
            pairs.map(|(_, value)| value).take(*count).collect()
        }
    };
    let [factor, _] = factors(program, distance);
    functions.into_iter().map(|function| function * factor).collect()
}
