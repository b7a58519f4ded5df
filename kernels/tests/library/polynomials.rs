//! Sparse and dense polynomials.

use burn_autodiff::Autodiff;
use burn_flex::Flex;
use burn_tensor::{DType, Tensor};
use fastrand::Rng;
use mlipd_kernels::{DensePolynomial, KernelBackend, SparsePolynomial};
use serde_json::from_value;

use crate::arrays::{On, cases, close, cpu, flat, values};

crate::on_each_device!(
    both_kinds_agree_with_polytensor,
    many_points_agree_with_the_definition,
    a_dense_one_of_a_high_degree_takes_many_steps
);

fn both_kinds_agree_with_polytensor<B: KernelBackend>(on: &On<B>) {
    for case in cases("polynomials") {
        let points = Tensor::<Autodiff<B>, 2>::from_inner(on.read(&case["points"]));
        let (terms, given) = (from_value(case["terms"].clone()).unwrap(), on.read(&case["sparse"]["coefficients"]));
        let sparse = SparsePolynomial::new(points.dims()[1], terms, Tensor::from_inner(given)).unwrap();
        let dense = sparse.to_dense().unwrap();
        on.check(&dense.coefficients.val().slice(1..), &flat(&case["dense"]["coefficients"]), "the conversion");
        for (kind, found, slopes, coefficients, constants) in [
            ("sparse", sparse.evaluate(points.clone()), sparse.gradient(points.clone()), &sparse.coefficients, 0),
            ("dense", dense.evaluate(points.clone()), dense.gradient(points.clone()), &dense.coefficients, 1),
        ] {
            on.check(&found.clone().unwrap(), &flat(&case[kind]["values"]), kind);
            on.check(&slopes.unwrap(), &flat(&case[kind]["slopes"]), kind);
            let gradients = (found.unwrap() * Tensor::from_inner(on.read(&case["pull"]))).backward();
            on.check(&coefficients.grad(&gradients).unwrap().slice(constants..), &flat(&case[kind]["pulled"]), kind);
        }
    }
}

fn many_points_agree_with_the_definition<B: KernelBackend>(on: &On<B>) {
    let (points, options) = (on.random(&mut Rng::with_seed(0), [1003, 5]), (&on.0, on.1));
    let dense = DensePolynomial::<B>::random(5, 3, 1, options).unwrap();
    let high = SparsePolynomial::<B>::random(5, &[&[1, 2][..], &[0; 38], &[3]].concat(), 2, options).unwrap();
    for (sparse, found) in
        [(dense.to_sparse().unwrap(), dense.evaluate(points.clone())), (high.clone(), high.evaluate(points.clone()))]
    {
        let terms = Vec::from_iter(sparse.terms().iter().zip(values(&sparse.coefficients.val())));
        let at =
            |x: &[f64]| terms.iter().map(|(term, value)| term.iter().fold(*value, |all, &each| all * x[each])).sum();
        on.check(&found.unwrap(), &Vec::from_iter(values(&points).chunks(5).map(at)), "the values");
    }
    on.check(
        &dense.gradient(points.clone()).unwrap(),
        &values(&dense.to_sparse().unwrap().gradient(points).unwrap()),
        "the slopes",
    );
    let none = Tensor::zeros([0, 5], options);
    assert_eq!((high.evaluate(none.clone()).unwrap().dims(), dense.gradient(none).unwrap().dims()), ([0], [0, 5]));
}

fn a_dense_one_of_a_high_degree_takes_many_steps<B: KernelBackend>(on: &On<B>) {
    let (points, dense) =
        (on.random(&mut Rng::with_seed(0), [3, 2]), DensePolynomial::<B>::random(2, 7, 0, (&on.0, on.1)).unwrap());
    let sparse = dense.to_sparse().unwrap();
    on.check(
        &dense.evaluate(points.clone()).unwrap(),
        &values(&sparse.evaluate(points.clone()).unwrap()),
        "the values",
    );
    on.check(&dense.gradient(points.clone()).unwrap(), &values(&sparse.gradient(points).unwrap()), "the slopes");
}

#[test]
fn a_very_high_power_has_its_gradient() {
    let power = SparsePolynomial::new(1, vec![vec![0; 20_000]], cpu().tensor(vec![1.0], [1])).unwrap();
    let slopes = values(&power.gradient(cpu().tensor(vec![1.0001, -1.0], [2, 1])).unwrap());
    close(&slopes, &[20_000.0 * 1.0001f64.powi(19_999), -20_000.0], 1e-11, "the slopes");
}

#[test]
fn a_seed_fixes_a_polynomial_for_good() {
    let random = |seed| SparsePolynomial::<Flex>::random(4, &[1, 0, 10, 2], seed, (&cpu().0, DType::F64)).unwrap();
    assert_eq!(random(7).terms()[11..], [[1, 1, 1], [2, 3, 3]]);
    assert_eq!(values(&random(7).coefficients.val())[0], -0.26933413088336383);
    assert_ne!(values(&random(7).coefficients.val()), values(&random(8).coefficients.val()));
    // All ten of the second degree, each once.
    assert_eq!(random(7).to_dense().unwrap().to_sparse().unwrap().terms(), random(7).terms());
    let many = values(&DensePolynomial::<Flex>::random(200, 2, 0, &cpu().0).unwrap().coefficients.val());
    let moments = [1, 2, 4].map(|power| many.iter().map(|x| x.powi(power)).sum::<f64>() / many.len() as f64);
    close(&moments, &[0.0, 1.0, 3.0], 0.03, "the moments");
}

#[test]
fn a_fit_leaves_errors_that_no_term_can_lessen() {
    let (random, on) = (&mut Rng::with_seed(0), cpu());
    let (points, noise) = (on.random(random, [3001, 8]), on.random(random, [3001]));
    let fit = DensePolynomial::fit(3, points.clone(), noise.clone()).unwrap().to_sparse().unwrap();
    assert_eq!(fit.terms().len(), 165);
    let errors = values(&(fit.evaluate(points.clone()).unwrap() - noise));
    let points = values(&points);
    let along = |term: &Vec<usize>| {
        points.chunks(8).zip(&errors).map(|(x, &error)| term.iter().fold(error, |all, &each| all * x[each])).sum()
    };
    close(&Vec::from_iter(fit.terms().iter().map(along)), &[0.0; 165], 1e-11, "the normal equations");
}

/// The condition number is about 1e9, whose square no float64 holds.
#[test]
fn a_fit_finds_the_coefficients_of_a_high_degree() {
    let points = cpu().tensor((0..500).map(|step| f64::from(step) / 499.0).collect(), [500, 1]);
    let truth = DensePolynomial::random(1, 12, 0, (&cpu().0, DType::F64)).unwrap();
    let fit = DensePolynomial::fit(12, points.clone(), truth.evaluate(points).unwrap()).unwrap();
    close(&values(&fit.coefficients.val()), &values(&truth.coefficients.val()), 1e-6, "the coefficients");
}
