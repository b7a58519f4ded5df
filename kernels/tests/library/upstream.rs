//! Segmented polynomials against cuEquivariance.

use burn_autodiff::Autodiff;
use burn_tensor::Tensor;
use mlipd_kernels::{Error, Index, Irreps, KernelBackend, Options, SegmentedPolynomial, SparsePolynomial};
use serde_json::{Value, from_value};

use crate::arrays::{On, cases, close, cpu, flat, tracked, values};
use crate::methods::METHODS;

crate::on_each_device!(every_method_gives_its_values_and_two_derivatives);

fn constructed(case: &Value) -> SegmentedPolynomial {
    let arguments = &case["arguments"];
    let irreps = |at: usize| arguments[at].as_str().map(|text| text.parse::<Irreps>().unwrap());
    let (first, second, third) = (irreps(0), irreps(1), irreps(2));
    match case["kind"].as_str().unwrap() {
        "harmonics" => SegmentedPolynomial::spherical_harmonics(&from_value::<Vec<_>>(arguments.clone()).unwrap()),
        "linear" => SegmentedPolynomial::linear(&first.unwrap(), &second.unwrap()),
        "channelwise" => {
            let made =
                SegmentedPolynomial::channelwise_tensor_product(&first.unwrap(), &second.unwrap(), third.as_ref());
            assert_eq!(made.clone().unwrap().1, case["irreps"].as_str().unwrap().parse().unwrap());
            made.map(|(polynomial, _)| polynomial)
        }
        "fully connected" => {
            SegmentedPolynomial::fully_connected_tensor_product(&first.unwrap(), &second.unwrap(), &third.unwrap())
        }
        _ => {
            let orders: Vec<_> = from_value(arguments[2].clone()).unwrap();
            SegmentedPolynomial::symmetric_contraction(&first.unwrap(), &second.unwrap(), &orders)
        }
    }
    .unwrap()
}

fn every_method_gives_its_values_and_two_derivatives<B: KernelBackend>(on: &On<B>) {
    let mut fitted = Vec::new();
    for case in cases("segmented") {
        // Theirs is stored in the first version of our format.
        let mut polynomials: Vec<SegmentedPolynomial> = vec![from_value(case["polynomial"].clone()).unwrap()];
        polynomials.extend((case["kind"] != "contraction").then(|| constructed(&case)));
        let mut indexed = Options::default();
        for (input, index) in
            from_value::<Vec<Option<Vec<usize>>>>(case["indices"].clone()).unwrap().into_iter().enumerate()
        {
            if let Some(index) = index {
                indexed = indexed.index_input(input, &Index::new(index, 2).unwrap());
            }
        }
        for (polynomial, method) in polynomials.iter().flat_map(|polynomial| METHODS.map(|method| (polynomial, method)))
        {
            let (what, options) =
                (format!("{} {} by {method}", case["kind"], case["arguments"]), indexed.clone().method(method));
            let inputs =
                Vec::from_iter(case["inputs"].as_array().unwrap().iter().map(|input| tracked(on.read::<2>(input))));
            let output = match polynomial.evaluate(&inputs, &options) {
                Err(Error::Method { .. }) => continue,
                other => other.unwrap().remove(0),
            };
            fitted.push(method);
            on.check(&output, &flat(&case["output"]), &what);
            let pull = Tensor::<Autodiff<B>, 2>::from_inner(on.read(&case["pull"]));
            let first = (output * pull.clone()).backward();
            for (at, input) in inputs.iter().enumerate() {
                on.check(&input.grad(&first).unwrap(), &flat(&case["gradients"][at]), &what);
            }
            // New leaves: burn 0.21 lets another thread's backward free a graph that has only used ones, during a `cat`.
            let inputs = Vec::from_iter(inputs.into_iter().map(|input| tracked(input.inner())));
            let along = (0..inputs.len()).map(|input| {
                let gradient = polynomial.gradient(input, &inputs, std::slice::from_ref(&pull), &indexed).unwrap();
                on.check(&gradient, &flat(&case["gradients"][input]), &what);

                (gradient * Tensor::from_inner(on.read(&case["directions"][input]))).flatten::<1>(0, 1)
            });
            let second = Tensor::cat(along.collect(), 0).backward();
            for (at, input) in inputs.iter().enumerate() {
                on.check(&input.grad(&second).unwrap(), &flat(&case["second"][at]), &what);
            }
        }
    }
    assert!(METHODS.iter().all(|method| fitted.contains(method)));
}

/// Its basis is not orthogonal, so the same function has other weights.
#[test]
fn a_contraction_has_as_many_weights_and_spans_the_same_functions() {
    let (on, options) = (cpu(), Options::default());
    for case in cases("segmented").iter().filter(|case| case["kind"] == "contraction") {
        let (ours, features, count) =
            (constructed(case), on.read::<2>(&case["inputs"][1]), flat(&case["inputs"][0]).len());
        assert_eq!(ours.inputs()[0].size(), count);
        let one = |weight| on.tensor((0..count).map(|at| f64::from(at == weight)).collect(), [1, count]);
        let column =
            |weight| ours.evaluate(&[one(weight), features.clone()], &options).unwrap().remove(0).reshape([-1, 1]);
        let (columns, expected) = (Tensor::cat((0..count).map(column).collect(), 1), on.read::<2>(&case["output"]));
        let fit =
            SparsePolynomial::fit((0..count).map(|at| vec![at]).collect(), columns, expected.reshape([-1])).unwrap();
        let inputs = [fit.coefficients.val().unsqueeze(), features];
        close(&values(&ours.evaluate(&inputs, &options).unwrap()[0]), &flat(&case["output"]), 1e-11, "values");
        let gradient = ours.gradient(1, &inputs, &[on.read(&case["pull"])], &options).unwrap();
        close(&values(&gradient), &flat(&case["gradients"][1]), 1e-11, "gradients");
    }
}
