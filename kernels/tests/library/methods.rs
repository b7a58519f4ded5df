//! Each method against the naive one on the CPU in float64, on random descriptors.

use burn_tensor::{DType, FloatDType, Tensor};
use fastrand::Rng;
use mlipd_kernels::{Error, Index, KernelBackend, Method, Operand, Options, Path, Product, SegmentedPolynomial};

use crate::arrays::{On, close, cpu, gpu, tracked, values};

pub const METHODS: [Method; 4] = [Method::Naive, Method::Uniform1d, Method::FusedTp, Method::IndexedLinear];

/// Less than a vector, whole vectors, and vectors with a rest.
const WIDTHS: [usize; 5] = [1, 3, 16, 21, 150];

crate::on_each_device!(
    every_method_that_fits_agrees,
    views_are_read_as_what_they_show,
    large_temporaries_and_long_groups_are_summed_whole
);

/// Each path has segments of its own or, where their shapes allow, those of an earlier one.
fn polynomial(random: &mut Rng, widths: &[usize]) -> SegmentedPolynomial {
    let family = random.usize(..4);
    let (inputs, outputs) = (if family == 1 { 2 } else { random.usize(1..=3) }, random.usize(1..=2));
    let mut operands = vec![Operand::new(Vec::<Vec<usize>>::new()); inputs + outputs];
    let mut products = Vec::new();
    for _ in 0..random.usize(1..=3) {
        let factors = if family == 1 {
            vec![0, 1]
        } else {
            Vec::from_iter((0..random.usize(..=4)).map(|_| random.usize(..inputs)))
        };
        let mut modes = vec![Vec::new(); factors.len() + 1];
        let letters = ["iju", "iuvw", "ijuv", "ij"][family];
        for letter in letters.chars() {
            let left_out = random.usize(..3);
            let chosen = modes
                .iter_mut()
                .enumerate()
                .filter(|(at, _)| if family == 1 { *at != left_out } else { random.bool() });
            chosen.for_each(|(_, own)| own.push(letter));
        }
        if family != 0 {
            modes.iter_mut().for_each(|own| random.shuffle(own));
        }
        let present = letters.chars().filter(|letter| modes.iter().any(|own| own.contains(letter)));
        let fixed = Vec::from_iter(
            present.filter(|letter| "ij".contains(*letter) && (family.is_multiple_of(3) || random.bool())),
        );
        let output = random.usize(..outputs);
        let path = |_| {
            let wide = widths[random.usize(..widths.len() - usize::from(family != 0))];
            let small = Vec::from_iter(letters.chars().map(|_| random.usize(1..=3)));
            let extent = |letter: &char| if *letter == 'u' { wide } else { small[letters.find(*letter).unwrap()] };
            let segment = |(&operand, own): (&usize, &Vec<char>)| {
                let (segments, shape) = (&mut operands[operand].segments, Vec::from_iter(own.iter().map(extent)));
                segments.iter().position(|known| *known == shape).filter(|_| random.bool()).unwrap_or_else(|| {
                    segments.push(shape);
                    segments.len() - 1
                })
            };
            let segments = Vec::from_iter(factors.iter().chain([&(inputs + output)]).zip(&modes).map(segment));
            Path::new(
                segments,
                Vec::from_iter((0..fixed.iter().map(extent).product()).map(|_| f64::from(random.i32(-2..=2)) / 3.0)),
            )
        };
        let paths = (0..3).map(path).collect();
        let subscripts =
            Vec::from_iter(modes.iter().map(String::from_iter)).join(",") + "+" + &String::from_iter(&fixed);
        products.push(Product::new(subscripts, factors, output, paths));
    }
    for operand in operands.iter_mut().filter(|operand| operand.segments.is_empty()) {
        operand.segments.push(vec![2]);
    }
    let outputs = operands.split_off(inputs);
    SegmentedPolynomial::new(operands, outputs, products).unwrap()
}

/// Inputs for a batch, and how they meet it.
fn call(
    polynomial: &SegmentedPolynomial,
    batch: usize,
    random: &mut Rng,
) -> (Vec<Tensor<burn_flex::Flex, 2>>, Options) {
    let (mut options, mut inputs) = (Options::default(), Vec::new());
    let index = |random: &mut Rng, rows: usize| {
        Index::new((0..batch).map(|_| random.usize(..rows.div_ceil(2)) * 2), rows).unwrap()
    };
    for (input, operand) in polynomial.inputs().iter().enumerate() {
        let (kind, mut rows) = (random.usize(..3), batch);
        if kind == 0 {
            rows = 1;
        } else if kind == 1 {
            rows = random.usize(1..=6);
            options = options.index_input(input, &index(random, rows));
        }
        inputs.push(cpu().random(random, [rows, operand.size()]));
    }
    for output in 0..polynomial.outputs().len() {
        if random.bool() {
            let rows = [1, 4, 90][random.usize(..3)];
            options = options.index_output(output, &index(random, rows));
        }
    }
    (inputs, options)
}

/// Holds the outputs of a method, and the gradients that autodiff gives, to the naive ones. Gives the methods that fit.
fn agrees<B: KernelBackend>(
    on: &On<B>,
    polynomial: &SegmentedPolynomial,
    (inputs, options): &(Vec<Tensor<burn_flex::Flex, 2>>, Options),
    methods: &[Method],
    what: &str,
) -> Vec<Method> {
    let naive = options.clone().method(Method::Naive);
    let expected = polynomial.evaluate(inputs, &naive).unwrap();
    let pulls = Vec::from_iter(expected.iter().map(|output| cpu().random(&mut Rng::with_seed(1), output.dims())));
    let gradients =
        Vec::from_iter((0..inputs.len()).map(|input| polynomial.gradient(input, inputs, &pulls, &naive).unwrap()));
    let fits = |method: &Method| {
        let (what, moved) =
            (format!("{what} by {method}"), Vec::from_iter(inputs.iter().map(|input| tracked(on.copy(input)))));
        let outputs = match polynomial.evaluate(&moved, &options.clone().method(*method)) {
            Err(Error::Method { .. }) => return false,
            other => other.unwrap(),
        };
        for (found, expected) in outputs.iter().zip(&expected) {
            assert_eq!(found.dims(), expected.dims());
            on.check(found, &values(expected), &what);
        }
        if inputs.iter().chain(&expected).all(|tensor| tensor.dims()[0] > 0) {
            let pulled = outputs
                .into_iter()
                .zip(&pulls)
                .map(|(output, pull)| (output * Tensor::from_inner(on.copy(pull))).flatten::<1>(0, 1));
            let found = Tensor::cat(pulled.collect(), 0).backward();
            moved
                .iter()
                .zip(&gradients)
                .for_each(|(input, expected)| on.check(&input.grad(&found).unwrap(), &values(expected), &what));
        }
        true
    };
    methods.iter().copied().filter(fits).collect()
}

fn every_method_that_fits_agrees<B: KernelBackend>(on: &On<B>) {
    let mut fitted = Vec::new();
    for seed in 0..80 {
        let random = &mut Rng::with_seed(seed);
        // The software device allows a unit only so many turns of its loops.
        let (widths, most) = if on.is_gpu() { (&[1, 2, 3, 5][..], 9) } else { (&WIDTHS[..], 83) };
        let (polynomial, batch) = (polynomial(random, widths), [0, 1, 2, 7, 7, most / 2, most][random.usize(..7)]);
        assert_eq!(polynomial, serde_json::from_str(&serde_json::to_string(&polynomial).unwrap()).unwrap());
        fitted.extend(agrees(on, &polynomial, &call(&polynomial, batch, random), &METHODS, &format!("seed {seed}")));
    }
    assert!(METHODS.iter().all(|method| fitted.iter().filter(|other| *other == method).count() >= 12));
}

#[test]
fn the_backward_is_the_derivative() {
    for seed in 0..40 {
        let random = &mut Rng::with_seed(seed);
        let polynomial = polynomial(random, &WIDTHS);
        let (inputs, options) = call(&polynomial, 3, random);
        let pulls = Vec::from_iter(
            polynomial.evaluate(&inputs, &options).unwrap().iter().map(|output| cpu().random(random, output.dims())),
        );
        let dot = |a: &Tensor<_, 2>, b: &Tensor<_, 2>| values(&(a.clone() * b.clone())).iter().sum::<f64>();
        for input in 0..inputs.len() {
            let direction = cpu().random(random, inputs[input].dims());
            let at = |step: f64| {
                let mut moved = inputs.clone();
                moved[input] = moved[input].clone() + direction.clone() * step;
                polynomial.evaluate(&moved, &options).unwrap().iter().zip(&pulls).map(|(a, b)| dot(a, b)).sum::<f64>()
            };
            // Exact up to the degree 4, which is the highest here.
            let expected = (8.0 * (at(0.5) - at(-0.5)) - (at(1.0) - at(-1.0))) / 6.0;
            close(
                &[dot(&polynomial.gradient(input, &inputs, &pulls, &options).unwrap(), &direction)],
                &[expected],
                1e-11,
                &format!("seed {seed}"),
            );
        }
    }
}

fn mixing() -> SegmentedPolynomial {
    SegmentedPolynomial::linear(&"5x0e+3x1o".parse().unwrap(), &"4x0e+2x1o".parse().unwrap()).unwrap()
}

fn views_are_read_as_what_they_show<B: KernelBackend>(on: &On<B>) {
    let random = &mut Rng::with_seed(0);
    let weights = on.random(random, [3, 26]).narrow(0, 1, 1);
    let wide = on.random(random, [14, 20]);
    for view in
        [wide.clone().transpose(), wide.clone().narrow(1, 2, 14).flip([0]), on.random(random, [1, 14]).expand([5, 14])]
    {
        let expected = mixing().evaluate(&[cpu().copy(&weights), cpu().copy(&view)], &Options::default()).unwrap();
        on.check(
            &mixing().evaluate(&[weights.clone(), view], &Options::default()).unwrap()[0],
            &values(&expected[0]),
            "a view",
        );
    }
}

/// A GPU takes this batch in two parts, and cuts each of the three groups into pieces.
fn large_temporaries_and_long_groups_are_summed_whole<B: KernelBackend>(on: &On<B>) {
    let gpu = on.is_gpu();
    let (random, batch, width) = (&mut Rng::with_seed(0), if gpu { 4200 } else { 300 }, if gpu { 64 } else { 6 });
    let inputs = vec![Operand::new([[width]]), Operand::new([[width]]), Operand::new([[width, width]])];
    let product = Product::new("u,v,uv,uv", [0, 1, 2], 0, vec![Path::new([0; 4], [1.0])]);
    let polynomial = SegmentedPolynomial::new(inputs, vec![Operand::new([[width, width]])], vec![product]).unwrap();
    let inputs = [[batch, width], [batch, width], [1, width * width]].map(|shape| cpu().random(random, shape));
    let rows = Vec::from_iter((0..batch).map(|_| [0, 2, 2, 3][random.usize(..4)]));
    let options = Options::default().index_output(0, &Index::new(rows.clone(), 5).unwrap()).method(Method::FusedTp);
    let ([a, b, weights], mut expected) = (inputs.each_ref().map(values), vec![0.0; 5 * width * width]);
    for (row, (a, b)) in rows.into_iter().zip(a.chunks(width).zip(b.chunks(width))) {
        for (at, sum) in expected[row * width * width..][..width * width].iter_mut().enumerate() {
            *sum += a[at / width] * b[at % width] * weights[at];
        }
    }
    on.check(&polynomial.evaluate(&inputs.map(|input| on.copy(&input)), &options).unwrap()[0], &expected, "the sums");
}

#[test]
fn results_do_not_depend_on_the_threads() {
    let on = On::<burn_flex::Flex>(Default::default(), DType::F32);
    for seed in 0..12 {
        let random = &mut Rng::with_seed(seed);
        let polynomial = polynomial(random, &WIDTHS);
        let (inputs, options) = call(&polynomial, 700, random);
        let inputs = Vec::from_iter(inputs.iter().map(|input| on.copy(input) / 3.0));
        let [one, five] = [1, 5].map(|threads| {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                let outputs = polynomial.evaluate(&inputs, &options).unwrap();
                let gradient = polynomial.gradient(0, &inputs, &outputs, &options).unwrap();
                Vec::from_iter(outputs.iter().chain([&gradient]).map(values))
            })
        });
        assert_eq!(one, five);
    }
}

#[test]
fn many_tasks_agree_with_one() {
    let (random, irreps) = (&mut Rng::with_seed(0), "40x0e+40x1o".parse().unwrap());
    let (product, _) =
        SegmentedPolynomial::channelwise_tensor_product(&irreps, &"0e+1o".parse().unwrap(), None).unwrap();
    for polynomial in [product, SegmentedPolynomial::linear(&irreps, &irreps).unwrap()] {
        for _ in 0..2 {
            assert!(
                agrees(&cpu(), &polynomial, &call(&polynomial, 300, random), &METHODS[1..], "300 rows")
                    .contains(&Method::FusedTp)
            );
        }
    }
}

#[test]
fn on_a_cpu_an_output_too_large_for_the_caches_is_written_whole() {
    let (random, first, second) = (&mut Rng::with_seed(0), "176x0e".parse().unwrap(), "0e+1o".parse().unwrap());
    let (product, _) = SegmentedPolynomial::channelwise_tensor_product(&first, &second, None).unwrap();
    let few = [[1, 352], [7, 176], [7, 4]].map(|shape| cpu().random(random, shape));
    let expected = values(&product.evaluate(&few, &Options::default().method(Method::Naive)).unwrap()[0]);
    let index = Index::new((0..7 * 430).map(|row| row % 7), 7).unwrap();
    let found = product.evaluate(&few, &Options::default().index_input(1, &index).index_input(2, &index)).unwrap();
    cpu().check(&found[0], &expected.repeat(430), "17 MB");
}

#[test]
fn the_most_special_method_is_chosen() {
    let (irreps, harmonics) = ("4x0e+4x1o".parse().unwrap(), "0e+1o".parse().unwrap());
    let outer = Product::new("u,u,", [0, 0], 0, vec![Path::new([0; 3], [1.0])]);
    let large = Product::new("uv,uv,", [0, 0], 0, vec![Path::new([0; 3], [1.0])]);
    let lone = |shape: &[usize], product| {
        SegmentedPolynomial::new(vec![Operand::new([shape])], vec![Operand::new([[]])], vec![product])
    };
    for (polynomial, method) in [
        (SegmentedPolynomial::spherical_harmonics(&[0, 1, 2]), Method::Uniform1d),
        (
            SegmentedPolynomial::channelwise_tensor_product(&irreps, &harmonics, None).map(|made| made.0),
            Method::Uniform1d,
        ),
        (SegmentedPolynomial::symmetric_contraction(&irreps, &irreps, &[1, 2]), Method::Uniform1d),
        (SegmentedPolynomial::linear(&irreps, &irreps), Method::IndexedLinear),
        (SegmentedPolynomial::fully_connected_tensor_product(&irreps, &irreps, &irreps), Method::FusedTp),
        (lone(&[5], outer), Method::Uniform1d),
        (lone(&[1100, 1000], large), Method::Naive),
    ] {
        let polynomial = polynomial.unwrap();
        let rows = |at: usize| if at == 0 && polynomial.inputs().len() > 1 { 1 } else { 2 };
        let zeros = |(at, operand): (usize, &Operand)| {
            Tensor::<burn_flex::Flex, 2>::zeros([rows(at), operand.size()], &cpu().0)
        };
        let inputs = Vec::from_iter(polynomial.inputs().iter().enumerate().map(zeros));
        assert_eq!(polynomial.methods(&inputs, &Options::default()), Ok(vec![method]));
        assert_eq!(method.to_string().parse(), Ok(method));
    }
}

#[test]
fn the_arithmetic_has_a_precision_of_its_own() {
    let sum = Product::new("u,", [0], 0, vec![Path::new([0, 0], [1.0])]);
    let sum = SegmentedPolynomial::new(vec![Operand::new([[3]])], vec![Operand::new([[]])], vec![sum]).unwrap();
    let total = |storage, large: f64, options: Options| {
        let input =
            tracked(On::<burn_flex::Flex>(Default::default(), storage).tensor(vec![large, 1.0, -large], [1, 3]));
        let output = sum.evaluate(std::slice::from_ref(&input), &options).unwrap().remove(0);
        assert_eq!([output.dtype(), input.grad(&output.clone().backward()).unwrap().dtype()], [storage; 2]);
        values(&output)[0]
    };
    assert_eq!(total(DType::F32, 1e9, Options::default()), 0.0);
    assert_eq!(total(DType::F32, 1e9, Options::default().math(FloatDType::F64)), 1.0);
    assert_eq!(total(DType::F64, 1e9, Options::default()), 1.0);
    assert_eq!(total(DType::F64, 1e9, Options::default().math(FloatDType::F32)), 0.0);
    let mixed = [(DType::F16, [1, 26]), (DType::BF16, [2, 14])]
        .map(|(dtype, shape)| Tensor::<burn_flex::Flex, 2>::ones(shape, (&cpu().0, dtype)));
    assert_eq!(mixing().evaluate(&mixed, &Options::default()).unwrap()[0].dtype(), DType::F32);
    assert_eq!([DType::F16, DType::BF16].map(|half| total(half, 8192.0, Options::default())), [1.0; 2]);
}

#[test]
fn a_gpu_computes_in_float64_or_says_that_it_cannot() {
    let Some(on) = gpu() else { return };
    let sum = Product::new("u,", [0], 0, vec![Path::new([0, 0], [1.0 / 3.0])]);
    let sum = SegmentedPolynomial::new(vec![Operand::new([[3]])], vec![Operand::new([[]])], vec![sum]).unwrap();
    match sum.evaluate(&[on.tensor(vec![1e9, 3.0, -1e9], [1, 3])], &Options::default().math(FloatDType::F64)) {
        Ok(outputs) => on.check(&outputs[0], &[1.0], "the sum"),
        Err(error) => assert!(error.to_string().contains("does not compute in F64"), "{error}"),
    }
}

#[test]
fn a_sum_that_the_software_device_cuts_short_is_not_a_number() {
    let Some(on) = gpu() else { return };
    let sum = Product::new("u,", [0], 0, vec![Path::new([0, 0], [1.0])]);
    let sum = SegmentedPolynomial::new(vec![Operand::new([[70_000]])], vec![Operand::new([[]])], vec![sum]).unwrap();
    let total = values(&sum.evaluate(&[on.tensor(vec![1.0; 70_000], [1, 70_000])], &Options::default()).unwrap()[0])[0];
    assert!(total == 70_000.0 || total.is_nan(), "{total}");
}
