//! Each kernel, on each instruction set and in both precisions, against its plain reference in float64.
//! The engine's tests hold those references to upstream values.

use fastrand::Rng;
use mlipd_fused::cpu::spline::{Knot, TERMS, index};
use mlipd_fused::cpu::{
    Activated, Bundle, Coupling, EdgeGeometry, EdgeScratch, Edges, Form, Harmonics, InstructionSet, Matrix, Pass, Path,
    Polynomial, Real, Store, padded, sigmoid, silu,
};
use mlipd_fused::nesting::Monomial;

/// Numbers that both precisions hold exactly.
fn numbers<T: Real>(random: &mut Rng, count: usize) -> Vec<T> {
    (0..count).map(|_| T::from_f64(f64::from(random.i16(..)) / 32768.0)).collect()
}

fn widen<T: Real>(values: &[T]) -> Vec<f64> {
    values.iter().map(|value| value.as_f64()).collect()
}

/// Runs a generic function of an instruction set and some arguments in every way, and compares the results.
macro_rules! compare {
    ($kernel:ident $(, $argument:expr)*) => {
        let expected = $kernel::<f64>(InstructionSet::PLAIN $(, $argument)*);
        let scale = expected.iter().fold(0.0, |largest: f64, x| largest.max(x.abs()));
        assert!(scale > 0.0);
        for isa in InstructionSet::available() {
            for (found, tolerance) in [($kernel::<f64>(isa $(, $argument)*), 1e-14), ($kernel::<f32>(isa $(, $argument)*), 5e-6)] {
                assert_eq!(found.len(), expected.len());
                let close = found.iter().zip(&expected).all(|(a, b)| (a - b).abs() <= tolerance * scale);
                assert!(close, "{isa} within {tolerance}: {:?}", ($($argument,)*));
            }
        }
    };
}

fn product<T: Real>(isa: InstructionSet, [rows, inputs, outputs]: [usize; 3]) -> Vec<f64> {
    let mut random = Rng::with_seed(0);
    let weights = numbers::<f64>(&mut random, inputs * outputs);
    let matrix = Matrix::<T>::new(isa, [inputs, outputs], |input, output| weights[input * outputs + output]);
    let (from, to) = (padded::<T>(inputs), padded::<T>(outputs));
    let mut input = vec![T::zero(); rows * from];
    input.chunks_mut(from).for_each(|row| row[..inputs].copy_from_slice(&numbers(&mut random, inputs)));
    let mut output = vec![T::nan(); rows * to];
    matrix.apply(&input, &mut output, Store::Overwrite);
    for (row, expected) in input.chunks(from).zip(output.chunks(to)) {
        let mut alone = vec![T::zero(); to];
        matrix.apply(row, &mut alone, Store::Overwrite);
        assert_eq!(alone, expected, "a row's bits do not depend on the other rows");
        let last: f64 = (0..inputs).map(|k| row[k].as_f64() * weights[(k + 1) * outputs - 1]).sum();
        assert!((alone[outputs - 1].as_f64() - last).abs() < 1e-4);
    }
    matrix.apply_before(Some(&matrix), &input, &mut output, Store::Add);
    output.chunks(to).flat_map(|row| widen(&row[..outputs])).collect()
}

#[test]
fn matrix_products_of_any_shape() {
    let mut random = Rng::with_seed(1);
    for _ in 0..100 {
        let shape = [random.usize(1..20), random.usize(1..150), random.usize(1..250)];
        compare!(product, shape);
    }
}

/// Centres with no edge, with a few, and with several blocks of them.
const OFFSETS: [usize; 7] = [0, 0, 3, 56, 56, 64, 70];
const ATOMS: usize = 6;

/// Runs `work` on the same random edges forward and then backward, and returns the gradients of the edges.
fn on_edges<T: Real>(isa: InstructionSet, columns: usize, mut work: impl FnMut(&mut Edges<T>, Pass)) -> Vec<T> {
    let mut random = Rng::with_seed(6);
    let neighbours: Vec<u32> = (0..70).map(|_| random.u32(..ATOMS as u32)).collect();
    let direction = |_| {
        let v = numbers::<f64>(&mut random, 3);
        [0, 1, 2].map(|axis| T::from_f64(v[axis] / v.iter().map(|x| x * x).sum::<f64>().sqrt()))
    };
    let directions: Vec<_> = (0..70).map(direction).collect();
    let geometry =
        EdgeGeometry { offsets: &OFFSETS, neighbours: &neighbours, directions: &directions, lengths: &[2.0; 70] };
    let mut table = vec![T::zero(); 3 * columns * TERMS];
    for (n, value) in numbers(&mut random, table.len()).into_iter().enumerate() {
        table[index(isa.lanes::<T>(), n / TERMS, n % TERMS)] = value;
    }
    let knot = |t| {
        let rank = random.u32(..3);
        Knot { interval: &table[rank as usize * columns * TERMS..], t, rate: T::from_f64(1.5), rank }
    };
    let knots: Vec<_> = numbers(&mut Rng::with_seed(3), 70).into_iter().map(knot).collect();
    let (harmonics, mut scratch, mut gradients) = (Harmonics::new(5), EdgeScratch::default(), [[T::zero(); 3]; 70]);
    for pass in [Pass::Forward, Pass::Backward] {
        let mut edges = Edges::new((isa, pass), geometry, &harmonics, (knots.clone(), columns), &mut scratch);
        work(&mut edges, pass);
        if pass == Pass::Backward {
            edges.add_gradients(&mut gradients);
        }
    }
    gradients.as_flattened().to_vec()
}

/// The output, and then the gradients of the input and of the edges by both ways backward.
fn convolution<T: Real>(isa: InstructionSet, degrees: [usize; 3], width: usize) -> Vec<f64> {
    let (mut random, [d1, d2, d3]) = (Rng::with_seed(2), degrees.map(|l| 2 * l + 1));
    let mut constants = numbers::<f64>(&mut random, d1 * d2 * d3);
    for (n, constant) in constants.iter_mut().enumerate() {
        *constant *= f64::from(u8::from(Coupling::<T>::allows(degrees, [n / (d2 * d3), n / d3 % d2, n % d3])));
    }
    let path = Path { coupling: Coupling::new(degrees, &constants), width, column: 16 };
    let [input, given, mut input_gradient] = [d1, d3, d1].map(|d| numbers::<T>(&mut random, ATOMS * d * width));
    let mut output = vec![T::nan(); given.len()];
    let gradients = on_edges(isa, width + 32, |edges, pass| {
        if pass == Pass::Forward {
            return path.forward(edges, &input, &mut output);
        }
        path.backward(edges, (&input, &given), &mut input_gradient);
        if d1 == 1 {
            path.backward_to_edges(edges, (&input, &given));
        }
    });
    widen(&[output, input_gradient, gradients].concat())
}

#[test]
fn convolutions_of_every_degree_and_width() {
    let degrees = (0..125).map(|n: usize| [n / 25, n / 5 % 5, n % 5]);
    for degrees in degrees.filter(|&[l1, l2, l3]| (l1.abs_diff(l2)..=l1 + l2).contains(&l3)) {
        for width in [16, 112] {
            compare!(convolution, degrees, width);
        }
    }
}

fn bundle<T: Real>(isa: InstructionSet, form: Form, width: usize) -> Vec<f64> {
    let (mut random, bundle) = (Rng::with_seed(2), Bundle::new(form, width, 16));
    let mut feature = |degree: usize| numbers::<T>(&mut random, ATOMS * (2 * degree + 1) * width);
    let [input, mut input_gradient] = [form.degrees()[0][0]; 2].map(&mut feature);
    let given: Vec<_> = form.degrees().iter().map(|degrees| feature(degrees[2])).collect();
    let mut outputs: Vec<_> = given.iter().map(|given| vec![T::nan(); given.len()]).collect();
    let gradients = on_edges(isa, 4 * width + 32, |edges, pass| match pass {
        Pass::Forward => bundle.forward(edges, &input, &mut Vec::from_iter(outputs.iter_mut().map(Vec::as_mut_slice))),
        Pass::Backward => {
            bundle.backward(edges, (&input, &Vec::from_iter(given.iter().map(Vec::as_slice))), &mut input_gradient);
        }
    });
    widen(&[outputs.concat(), input_gradient, gradients].concat())
}

#[test]
fn bundles_of_every_form_and_width() {
    for form in Form::ALL {
        for width in [16, 32, 48, 64, 128] {
            compare!(bundle, form, width);
        }
    }
}

#[test]
fn a_form_fits_multiples_of_its_constants_and_no_others() {
    // The cross product.
    let sign =
        |n: usize| [[0.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]][(n / 3 + 3 - n / 9) % 3][(n + 3 - n / 9) % 3];
    let mut constants: Vec<f64> = (0..27).map(sign).collect();
    let multiple = Form::VectorOdd.multiple(0, &constants, 1e-14).unwrap();
    assert!((multiple + 3f64.sqrt()).abs() < 1e-14, "{multiple}");
    constants[5] += 1e-6;
    assert_eq!(Form::VectorOdd.multiple(0, &constants, 1e-7), None);
    assert_eq!(Form::VectorOdd.multiple(0, &[1.0; 9], 1.0), None);
}

fn polynomial<T: Real>(isa: InstructionSet, degree: usize, width: usize) -> Vec<f64> {
    let (mut random, atoms) = (Rng::with_seed(4), 7);
    let monomial = |_| Monomial {
        output: random.usize(..2),
        factors: (0..random.usize(1..=degree)).map(|_| random.usize(..9)).collect(),
    };
    let polynomial = Polynomial::new(&[1, 3, 5], 3, width, (0..150).map(monomial));
    assert_eq!(polynomial.monomials().len(), 150);
    let coefficients = numbers::<T>(&mut random, 150 * width);
    let [a, b, c, given, mut da, mut db, mut dc] =
        [1, 3, 5, 3, 1, 3, 5].map(|d| numbers::<T>(&mut random, atoms * d * width));
    let mut output = vec![T::nan(); given.len()];
    polynomial.forward(isa, &coefficients, &[&a, &b, &c], &mut output);
    polynomial.backward(isa, &coefficients, (&[&a, &b, &c], &given), &mut [&mut da, &mut db, &mut dc]);
    widen(&[output, da, db, dc].concat())
}

#[test]
fn polynomials_of_every_degree_and_width() {
    for (degree, width) in [(1, 16), (2, 112), (3, 128), (4, 48), (6, 16)] {
        compare!(polynomial, degree, width);
    }
}

fn activation<T: Real>(isa: InstructionSet, range: f64) -> Vec<f64> {
    let input: Vec<T> = numbers::<T>(&mut Rng::with_seed(5), 999).iter().map(|&x| x * T::from_f64(range)).collect();
    let results = [silu, sigmoid].map(|function| {
        let (mut values, mut slopes) = (input.clone(), input.clone());
        function(isa, T::from_f64(1.5), &input, Activated { values: &mut values, slopes: &mut slopes });
        [values, slopes].concat()
    });
    widen(&results.concat())
}

#[test]
fn silu_and_the_sigmoid_near_zero_and_far_out() {
    for range in [0.125, 4.0, 32.0, 4096.0] {
        compare!(activation, range);
    }
}
