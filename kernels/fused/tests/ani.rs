//! ANI's kernels on random shapes, on each instruction set and in both precisions, against their plain references in
//! float64. The physics crate's tests hold those references to upstream values.

use fastrand::Rng;
use mlipd_fused::cpu::descriptor::{Constants, Descriptor, Environment, Shell};
use mlipd_fused::cpu::ensemble::{Ensemble, Inputs, Layer, Outputs, Scratch};
use mlipd_fused::cpu::{InstructionSet, Real};

/// Numbers from `low` to `high` that both precisions hold exactly.
fn numbers(random: &mut Rng, count: usize, low: f64, high: f64) -> Vec<f64> {
    (0..count).map(|_| f64::from((low + (high - low) * random.f64()) as f32)).collect()
}

fn widen<T: Real>(values: &[T]) -> Vec<f64> {
    values.iter().map(|value| value.as_f64()).collect()
}

/// Values, and gradients.
type Case = fn(InstructionSet, u64) -> [Vec<f64>; 2];

fn compare(double: Case, single: Case) {
    for seed in 0..60 {
        let expected = double(InstructionSet::PLAIN, seed);
        for isa in InstructionSet::available() {
            for (found, tolerance) in [(double(isa, seed), 1e-13), (single(isa, seed), 2e-5)] {
                for (found, expected) in found.iter().zip(&expected) {
                    let scale = expected.iter().fold(1.0, |largest: f64, x| largest.max(x.abs()));
                    assert_eq!(found.len(), expected.len());
                    let close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance * scale);
                    assert!(close, "seed {seed} on {isa} within {tolerance}");
                }
            }
        }
    }
}

fn descriptor<T: Real>(isa: InstructionSet, seed: u64) -> [Vec<f64>; 2] {
    let mut random = Rng::with_seed(seed);
    let mut list = |most: usize, low: f64, high: f64| {
        let count = random.usize(1..=most);
        numbers(&mut random, count, low, high)
    };
    let radial = Shell { cutoff: 5.1, etas: list(2, 0.0, 20.0), shifts: list(17, 0.5, 5.0) };
    let angular = Shell { cutoff: 3.5, etas: list(2, 0.0, 13.0), shifts: list(3, 0.5, 3.5) };
    let (mut zetas, mut angles) = (list(2, 1.0, 32.0), list(9, -1.0, 4.0));
    if seed.is_multiple_of(5) {
        // The least ζ, and a lobe that is zero for neighbours in line.
        (zetas[0], angles[0]) = (1.0, 0.95_f64.acos() + std::f64::consts::PI);
    }
    let species = random.usize(1..5);
    let descriptor = Descriptor::new(Constants { species, radial, angular, zetas, angles });
    let count = [0, 1, 2, 5, 30, 160][seed as usize % 6];
    let mut neighbours: Vec<_> =
        (0..count).map(|_| (random.usize(..species), [(); 3].map(|_| 8.0 * random.f64() - 4.0))).collect();
    if count > 2 {
        neighbours.extend([1.0, 2.0, -1.5, 3.5, 5.1].map(|x| (0, [x, 0.0, 0.0])));
    }
    let mut environment = Environment::default();
    environment.arrange(&descriptor, neighbours.iter().copied());
    let whole = descriptor.whole_layout();
    let outer = numbers(&mut random, whole.components().len(), -1.0, 1.0);
    let [found, compact] = [whole, descriptor.layout(std::slice::from_ref(&environment))].map(|layout| {
        let components = layout.components().iter().map(|&component| component as usize);
        let (mut row, mut values) = (vec![T::nan(); components.len()], vec![0.0; outer.len()]);
        descriptor.forward(isa, &environment, &layout, &mut row);
        components.clone().zip(row).for_each(|(component, value)| values[component] = value.as_f64());
        let outer: Vec<T> = components.map(|component| T::from_f64(outer[component])).collect();
        let mut gradients = vec![[f64::NAN; 3]; neighbours.len()];
        descriptor.backward(isa, &environment, &layout, &outer, &mut gradients);
        [values, gradients.into_flattened()]
    });
    assert!(found == compact, "the bits do not depend on the layout");
    found
}

#[test]
fn descriptors_and_their_gradients() {
    compare(descriptor::<f64>, descriptor::<f32>);
}

fn ensemble<T: Real>(isa: InstructionSet, seed: u64) -> [Vec<f64>; 2] {
    let mut random = Rng::with_seed(seed);
    let (size, rows) = (random.usize(1..70), seed as usize % 20);
    let members = [(); 2].map(|_| {
        let hidden = (0..random.usize(1..4)).map(|_| random.usize(1..100));
        let widths: Vec<usize> = [size].into_iter().chain(hidden).chain([1]).collect();
        let layer = |pair: &[usize]| Layer {
            weights: numbers(&mut random, pair[0] * pair[1], -0.25, 0.25),
            biases: numbers(&mut random, pair[1], -0.2, 0.2),
        };
        widths.windows(2).map(layer).collect()
    });
    let (ensemble, mut scratch) = (Ensemble::<T>::new(size, &members, 0.1), Scratch::default());
    let mut run = |columns: &[u32], rows: &[Vec<f64>]| {
        let (mut inputs, mut outputs) = (Inputs::default(), [Outputs::default(), Outputs::default()]);
        inputs.reset(rows.len(), columns);
        for (index, row) in rows.iter().enumerate() {
            inputs.row(index).iter_mut().zip(columns).for_each(|(x, &column)| *x = T::from_f64(row[column as usize]));
        }
        (0..2).for_each(|member| ensemble.run(isa, member, &inputs, &mut outputs[member], &mut scratch));
        inputs.replace_with_sum(isa, &outputs);
        let result = |row: usize| (outputs.each_ref().map(|member| member.values()[row]), widen(inputs.row(row)));
        (0..rows.len()).map(result).collect::<Vec<_>>()
    };
    let all: Vec<u32> = (0..size as u32).collect();
    let given: Vec<u32> = all.iter().copied().filter(|_| !seed.is_multiple_of(7) && random.bool()).collect();
    let mut table = vec![vec![0.0; size]; rows];
    for row in &mut table {
        given.iter().zip(numbers(&mut random, size, 0.0, 2.0)).for_each(|(&column, x)| row[column as usize] = x);
    }
    let found = run(&given, &table);
    for (row, (values, gradients)) in table.iter().zip(&found) {
        let (alone, whole) = run(&all, std::slice::from_ref(row)).remove(0);
        let same = alone == *values && given.iter().map(|&column| &whole[column as usize]).eq(gradients);
        assert!(same, "a row's bits depend on neither the other rows nor the zeros");
    }
    let (values, gradients): (Vec<_>, Vec<_>) = found.into_iter().unzip();
    [values.into_flattened(), gradients.concat()]
}

#[test]
fn networks_and_their_gradients() {
    compare(ensemble::<f64>, ensemble::<f32>);
}
