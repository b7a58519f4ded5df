//! What the constructors promise, beyond the degrees and orders that the fixtures have.

use burn_flex::Flex;
use burn_tensor::Tensor;
use fastrand::Rng;
use mlipd_kernels::{Options, SegmentedPolynomial};

use crate::arrays::{close, cpu, values};

fn harmonics(degrees: &[usize], vectors: Tensor<Flex, 2>) -> Tensor<Flex, 2> {
    SegmentedPolynomial::spherical_harmonics(degrees)
        .unwrap()
        .evaluate(&[vectors], &Options::default())
        .unwrap()
        .remove(0)
}

#[test]
fn harmonics_obey_the_addition_theorem() {
    let (vectors, cosine) = (cpu().tensor(vec![0.48, 0.6, 0.64, -0.36, 0.8, 0.48], [2, 3]), 0.6144);
    let (mut earlier, mut legendre) = (0.0, 1.0);
    for degree in 0..=12 {
        let (both, l) = (harmonics(&[degree], vectors.clone()), degree as f64);
        let products = values(&(both.clone().matmul(both.transpose()) / (2.0 * l + 1.0)));
        close(&products, &[1.0, legendre, legendre, 1.0], 1e-12, &format!("degree {degree}"));
        (earlier, legendre) = (legendre, ((2.0 * l + 1.0) * cosine * legendre - l * earlier) / (l + 1.0));
    }
}

/// Turning the vectors from which the features are made turns an output vector alike, and leaves a scalar alone.
#[test]
fn a_contraction_of_the_fourth_order_is_equivariant() {
    let (random, irreps) = (&mut Rng::with_seed(0), ["0e+1o+2e+3o", "0e+1o"].map(|text| text.parse().unwrap()));
    let polynomial = SegmentedPolynomial::symmetric_contraction(&irreps[0], &irreps[1], &[4]).unwrap();
    let (weights, vectors) = (cpu().random(random, [1, polynomial.inputs()[0].size()]), cpu().random(random, [6, 3]));
    let output = |vectors| {
        let features = harmonics(&[0, 1, 2, 3], vectors).sum_dim(0);
        polynomial.evaluate(&[weights.clone(), features], &Options::default()).unwrap().remove(0)
    };
    let mirror = cpu().tensor(vec![2.0, -1.0, 2.0, 2.0, 2.0, -1.0, 1.0, -2.0, -2.0], [3, 3]) / 3.0;
    let before = output(vectors.clone());
    let expected = Tensor::cat(vec![before.clone().narrow(1, 0, 1), before.narrow(1, 1, 3).matmul(mirror.clone())], 1);
    assert!(values(&expected).iter().all(|value| value.abs() > 0.1));
    close(&values(&output(vectors.matmul(mirror))), &values(&expected), 1e-11, "the turned output");
}
