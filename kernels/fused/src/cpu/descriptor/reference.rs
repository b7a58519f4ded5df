//! The descriptor as its formulas are written, in float64.

use super::environment::Near;
use super::{ANGULAR_FACTOR, COSINE_FACTOR, Constants, Descriptor, Environment, Layout, RADIAL_FACTOR};

/// A neighbour's index, and a gradient by the vector to it.
type Slope = (usize, [f64; 3]);

/// Visits each term of each component, with the component's column, the term's value and its gradients.
pub(super) fn components(
    descriptor: &Descriptor,
    environment: &Environment,
    layout: &Layout,
    mut visit: impl FnMut(usize, f64, &[Slope]),
) {
    let Constants { radial, angular, zetas, angles, .. } = &descriptor.constants;
    for (block, neighbours) in environment.radial_blocks() {
        for near in neighbours {
            for (column, (eta, shift)) in
                layout.columns(block, &descriptor.radial).zip(each(&radial.etas, &radial.shifts))
            {
                let gaussian = RADIAL_FACTOR * (-eta * (near.distance - shift).powi(2)).exp();
                let slope = gaussian * (near.fade_slope - 2.0 * eta * (near.distance - shift) * near.fade);
                visit(column, gaussian * near.fade, &[(near.index, near.direction.map(|x| x * slope))]);
            }
        }
    }
    for (block, pairs) in environment.angular_blocks() {
        for (first, second) in pairs.iter().flat_map(|(first, partners)| partners.iter().map(move |to| (first, to))) {
            let functions = each(&angular.etas, zetas)
                .flat_map(|widths| each(&angular.shifts, angles).map(move |centres| (widths, centres)));
            for (column, (widths, centres)) in layout.columns(block, &descriptor.angular).zip(functions) {
                let (value, slope) = angular_term(first, second, widths, centres);
                visit(column, value, &[slope, angular_term(second, first, widths, centres).1]);
            }
        }
    }
}

fn each(outer: &[f64], inner: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    outer.iter().flat_map(move |&a| inner.iter().map(move |&b| (a, b)))
}

/// Its value, and its gradient by the vector to `near`.
fn angular_term(near: &Near, other: &Near, (eta, zeta): (f64, f64), (shift, angle): (f64, f64)) -> (f64, Slope) {
    let (cosine, gap) = (near.cosine(other), (near.distance + other.distance) / 2.0 - shift);
    let theta = (COSINE_FACTOR * cosine).acos();
    let base = (1.0 + (theta - angle).cos()) / 2.0;
    let (lobe, rest) = (base.powf(zeta), ANGULAR_FACTOR * (-eta * gap * gap).exp() * other.fade);
    let by_distance = lobe * rest * (near.fade_slope - eta * gap * near.fade);
    let by_theta = -zeta * base.powf(zeta - 1.0) * (theta - angle).sin() / 2.0 * rest * near.fade;
    let by_cosine = -by_theta * COSINE_FACTOR / theta.sin();
    let gradient = [0, 1, 2].map(|axis| {
        let turning = (other.direction[axis] - cosine * near.direction[axis]) / near.distance;
        by_distance * near.direction[axis] + by_cosine * turning
    });
    (lobe * rest * near.fade, (near.index, gradient))
}
