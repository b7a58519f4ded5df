//! The spherical harmonics of one vector, in float64, with their derivatives by it.

use mlipd_atoms::vector::{Vector, add, dot, norm, scale, subtract};
use mlipd_models::Program;
use mlipd_models::program::Operation;
use mlipd_so3::harmonics::recurrence;

/// A value, and its gradient.
type Graded = (f64, Vector);

/// The highest degree that a program reads.
pub(crate) fn highest(program: &Program) -> usize {
    let degrees = program.graph.nodes.iter().map(|node| match &node.operation {
        Operation::Convolution(path) => path.harmonic,
        _ => 0,
    });
    degrees.max().unwrap_or(0)
}

fn product(a: Graded, b: Graded) -> Graded {
    (a.0 * b.0, add(scale(a.1, b.0), scale(b.1, a.0)))
}

/// p a + q b
fn combine(p: f64, a: Graded, q: f64, b: Graded) -> Graded {
    (p * a.0 + q * b.0, add(scale(a.1, p), scale(b.1, q)))
}

/// Those of all degrees up to one, at l² + l + m.
pub(crate) fn evaluate(vector: Vector, degree: usize) -> Vec<Graded> {
    let (constant, inverse) = (|value| (value, [0.0; 3]), norm(vector).recip());
    let direction = scale(vector, inverse);
    let [x, y, z] = [0, 1, 2].map(|axis| (direction[axis], [0, 1, 2].map(|other| f64::from(other == axis))));
    let (mut all, mut cosine, mut sine) = (vec![constant(0.0); (degree + 1).pow(2)], constant(1.0), constant(0.0));
    for m in 0..=degree {
        let (mut previous, mut current) = (constant(0.0), constant(recurrence(m, m).0));
        for l in m..=degree {
            if l > m {
                let (a, b) = recurrence(l, m);
                (previous, current) = (current, combine(a, product(y, current), -b, previous));
            }
            all[l * l + l - m] = product(current, sine);
            all[l * l + l + m] = product(current, cosine);
        }
        (cosine, sine) = (
            combine(1.0, product(z, cosine), -1.0, product(x, sine)),
            combine(1.0, product(z, sine), 1.0, product(x, cosine)),
        );
    }
    // So far the gradients are by the direction, which only turns.
    all.iter_mut()
        .for_each(|(_, slope)| *slope = scale(subtract(*slope, scale(direction, dot(direction, *slope))), inverse));
    all
}
