//! What is wrong is an error that names it.

use std::fmt::Debug;

use burn_core::module::Param;
use burn_flex::Flex;
use burn_tensor::{FloatDType, Int, Tensor};
use fastrand::Rng;
use mlipd_kernels::{
    DensePolynomial, Direction, Error, Index, Irreps, Method, Options, SegmentedPolynomial, SparsePolynomial,
    TriangleUpdateConfig,
};
use serde_json::{Value, from_value, json, to_value};

use crate::arrays::cpu;

#[track_caller]
fn refused<T: Debug>(result: Result<T, Error>, words: &str) {
    let text = result.unwrap_err().to_string();
    assert!(text.contains(words), "{text}");
}

fn zeros<const D: usize>(shape: [usize; D]) -> Tensor<Flex, D> {
    Tensor::zeros(shape, &cpu().0)
}

fn irreps(text: &str) -> Irreps {
    text.parse().unwrap()
}

fn product() -> SegmentedPolynomial {
    SegmentedPolynomial::fully_connected_tensor_product(&irreps("2x1o"), &irreps("3x1o"), &irreps("4x1e")).unwrap()
}

#[test]
fn descriptors() {
    for (place, value, words) in [
        ("/version", json!(2), "has version 2"),
        ("/inputs", json!([]), "needs an input"),
        ("/inputs/1/segments/0", json!([3, 0]), "input 1 has a segment with an extent of 0"),
        ("/inputs/1/segments/0", json!([1u64 << 40, 1u64 << 40]), "input 1 has over"),
        ("/inputs/1/segments/0", json!([3, 5]), "path 0: the mode u has the extents 2 and 5"),
        ("/outputs/0/segments/0", json!([12]), "segment 0 of output 0 has the shape [12]"),
        ("/products/0/subscripts", json!("uvw,iu,kw+ijk"), "subscripts for 3 operands"),
        ("/products/0/subscripts", json!("uvw,iu,jv,kw+ij+k"), "'+' is not a letter"),
        ("/products/0/subscripts", json!("uvw,iu,jv->kw"), "'-' is not a letter"),
        ("/products/0/subscripts", json!("uvw,ii,jv,kw+ijk"), "the mode i twice"),
        ("/products/0/subscripts", json!("uvw,iu,jv,kw+ijl"), "only the coefficients have the mode l"),
        ("/products/0/inputs/2", json!(3), "no input 3"),
        ("/products/0/output", json!(1), "no output 1"),
        ("/products/0/paths/0/segments", json!([0, 0]), "2 segments for 4 operands"),
        ("/products/0/paths/0/segments/2", json!(1), "input 2 has no segment 1"),
        ("/products/0/paths/0/coefficients", json!([1]), "1 coefficients, and its modes need 27"),
    ] {
        let mut stored = to_value(product()).unwrap();
        *stored.pointer_mut(place).unwrap() = value;
        let text = from_value::<SegmentedPolynomial>(stored).unwrap_err().to_string();
        assert!(text.contains(words), "{text}");
    }
    let mut products = product().products().to_vec();
    products[0].paths[0].coefficients[3] = f64::NAN;
    refused(SegmentedPolynomial::new(product().inputs().into(), product().outputs().into(), products), "not finite");
}

/// Whatever is still accepted runs.
#[test]
fn descriptors_with_random_edits() {
    fn edit(value: &mut Value, random: &mut Rng) {
        match value {
            Value::Array(all) if all.is_empty() || random.u8(..5) == 0 => match all.pop() {
                Some(last) if random.bool() => all.extend([last.clone(), last]),
                _ => (),
            },
            Value::Array(all) => edit(random.choice(all.iter_mut()).unwrap(), random),
            Value::Object(all) => edit(random.choice(all.values_mut()).unwrap(), random),
            Value::String(text) => {
                *text = text.replacen(
                    random.choice(text.as_bytes()).copied().map_or('u', char::from),
                    ["", "u", "é", ","][random.usize(..4)],
                    1,
                )
            }
            _ => *value = json!([0, 1, 2, 3, u64::MAX][random.usize(..5)]),
        }
    }
    let (random, mut accepted) = (&mut Rng::with_seed(0), 0);
    for _ in 0..2000 {
        let mut stored = to_value(product()).unwrap();
        (0..random.usize(1..4)).for_each(|_| edit(&mut stored, random));
        let Ok(polynomial) = from_value::<SegmentedPolynomial>(stored) else { continue };
        let inputs = Vec::from_iter(polynomial.inputs().iter().map(|operand| zeros([2, operand.size()])));
        let outputs = polynomial.evaluate(&inputs, &Options::default()).unwrap();
        assert_eq!(polynomial.gradient(0, &inputs, &outputs, &Options::default()).unwrap().dims(), inputs[0].dims());
        accepted += 1;
    }
    assert!((50..1500).contains(&accepted), "{accepted}");
}

#[test]
fn constructors() {
    for (text, words) in
        [("", "not a list"), ("2x1", "not a list"), ("0x1o", "no channels"), ("99999999999999999e", "above 12")]
    {
        refused(text.parse::<Irreps>(), words);
    }
    let (scalars, vectors) = (irreps("2x0e"), irreps("2x1o"));
    refused(SegmentedPolynomial::spherical_harmonics(&[]), "need a degree");
    refused(SegmentedPolynomial::spherical_harmonics(&[usize::MAX]), "above 12");
    refused(SegmentedPolynomial::linear(&scalars, &vectors), "no irrep in common");
    refused(SegmentedPolynomial::fully_connected_tensor_product(&scalars, &scalars, &vectors), "no irrep of 2x1o");
    refused(SegmentedPolynomial::channelwise_tensor_product(&scalars, &scalars, Some(&vectors)), "none of the irreps");
    refused(SegmentedPolynomial::symmetric_contraction(&vectors, &irreps("0e"), &[2]), "same number of channels");
    refused(SegmentedPolynomial::symmetric_contraction(&vectors, &scalars, &[1, 3]), "no product");
    refused(SegmentedPolynomial::symmetric_contraction(&irreps("2x12e"), &scalars, &[6]), "593775 monomials");
    refused("fast".parse::<Method>(), "uniform_1d");
}

#[test]
fn calls() {
    let (inputs, none) =
        (|rows: [usize; 3]| [zeros([rows[0], 24]), zeros([rows[1], 6]), zeros([rows[2], 9])], Options::default);
    let (good, index) = (inputs([1, 3, 3]), Index::new([0, 1, 1], 2).unwrap());
    refused(product().evaluate(&good[1..], &none()), "takes 3 inputs, not 2");
    refused(
        product().evaluate(&[zeros([1, 24]), zeros([3, 7]), zeros([3, 9])], &none()),
        "input 1 has 7 numbers in a row",
    );
    refused(product().evaluate(&inputs([1, 3, 4]), &none()), "input 1 makes a batch of 3 rows, and input 2 one of 4");
    refused(
        product().evaluate(&inputs([1, 4, 4]), &none().index_output(0, &index)),
        "the index of output 0 makes a batch of 3",
    );
    refused(
        product().evaluate(&good, &none().index_input(0, &index)),
        "input 0 has 1 rows, and its index was made for 2",
    );
    refused(product().evaluate(&good, &none().index_output(1, &index)), "an index for output 1");
    refused(product().evaluate(&good, &none().index_output(0, &Index::new([0; 3], 1 << 31).unwrap())), "has over");
    refused(product().evaluate(&good, &none().math(FloatDType::F16)), "not in F16");
    refused(
        product().evaluate(&good, &none().method(Method::Uniform1d)),
        "uniform_1d does not fit: a path has modes of the extents [2, 3, 4]",
    );
    refused(product().evaluate(&good, &none().method(Method::IndexedLinear)), "a path has 3 factors");
    let linear = SegmentedPolynomial::linear(&irreps("2x1o"), &irreps("2x1o")).unwrap();
    refused(
        linear.evaluate(&[zeros([3, 4]), zeros([3, 6])], &none().method(Method::IndexedLinear)),
        "no operand that is shared or indexed",
    );
    refused(product().gradient(3, &good, &[zeros([3, 12])], &none()), "no input 3");
    refused(product().gradient(0, &good, &[], &none()), "gradients for 0 outputs");
    refused(product().gradient(0, &good, &[zeros([1, 12])], &none()), "the shape [3, 12], and its gradient [1, 12]");
    refused(Index::new([0, 2], 2), "entry 1 of an index is 2, and there are 2 rows");
    refused(Index::from_tensor(Tensor::<Flex, 1, Int>::from_data([0, -1], &cpu().0), 2), "entry 1 of an index is -1");
}

#[test]
fn polynomials() {
    let device = &cpu().0;
    refused(
        SparsePolynomial::new(2, vec![vec![0], vec![1, 2]], zeros([2])),
        "term 1 has the variable 2, and the last variable is 1",
    );
    refused(SparsePolynomial::new(2, vec![vec![0]], zeros([2])), "2 coefficients for 1 terms");
    refused(SparsePolynomial::<Flex>::random(2, &[1, 3], 0, device), "no 3 terms of the degree 1");
    refused(SparsePolynomial::<Flex>::random(0, &[1], 0, device), "0 variables");
    refused(SparsePolynomial::<Flex>::random(2, &[0], 0, device), "needs a term");
    refused(SparsePolynomial::new(1000, vec![vec![0; 9]], zeros([1])).unwrap().to_dense(), "has over");
    refused(DensePolynomial::new(2, 2, zeros([6])), "need 7");
    refused(DensePolynomial::new(1, usize::MAX, zeros([6])), "degree");
    refused(DensePolynomial::new(2, 2, zeros([7])).unwrap().evaluate(zeros([5, 3])), "must be [points, 2]");
    refused(DensePolynomial::fit(2, zeros([5, 2]), zeros([5])), "5 points cannot determine 6 coefficients");
    refused(DensePolynomial::fit(1, zeros([5, 2]), zeros([4])), "4 values for 5 points");
    let mut replaced = (
        SparsePolynomial::new(2, vec![vec![0], vec![1]], zeros([2])).unwrap(),
        DensePolynomial::new(2, 1, zeros([3])).unwrap(),
    );
    (replaced.0.coefficients, replaced.1.coefficients) =
        (Param::from_tensor(zeros([1])), Param::from_tensor(zeros([7])));
    refused(replaced.0.to_dense(), "1 coefficients, and the polynomial has 2");
    refused(replaced.1.to_sparse(), "7 coefficients, and the polynomial has 3");
    let two = (cpu().random(&mut Rng::with_seed(0), [50, 2]) / 3.0).cast(FloatDType::F32);
    refused(DensePolynomial::fit(1, Tensor::cat(vec![two.clone(), two.sum_dim(1)], 1), zeros([50])), "term 3 ([2])");
    let points = |last| cpu().tensor(vec![0.0, 1.0, 1.0, last], [4, 1]);
    refused(DensePolynomial::fit(2, points(0.0), zeros([4])), "term 2 ([0, 0]) is zero or a combination");
    refused(DensePolynomial::fit(2, points(f64::NAN), zeros([4])), "point 3 or its value is not finite");
    refused(DensePolynomial::fit(2, points(1e200), zeros([4])), "overflow");
}

#[test]
fn triangle_updates() {
    let (settings, device) = (|channels| TriangleUpdateConfig::new(channels, 3, Direction::Outgoing), &cpu().0);
    refused(settings(0).init::<Flex>(device), "0 channels");
    refused(settings(4).with_epsilon(f64::NAN).init::<Flex>(device), "must be positive");
    let mut update = settings(4).init::<Flex>(device).unwrap();
    refused(update.forward(zeros([2, 0, 0, 4]), None), "not empty");
    refused(update.forward(zeros([1, 2, 3, 4]), None), "must be [batch, n, n, 4]");
    refused(update.forward(zeros([1, 2, 2, 4]), Some(zeros([1, 2, 1]))), "the mask has the shape [1, 2, 1]");
    update.output_norm.gamma = Param::from_tensor(zeros([4]));
    refused(update.forward(zeros([1, 2, 2, 4]), None), "the gamma before output_projection has 4 numbers, not 3");
    update.right_gate.weight = Param::from_tensor(zeros([3, 4]));
    refused(update.forward(zeros([1, 2, 2, 4]), None), "the weight of right_gate has the shape [3, 4], not [4, 3]");
}
