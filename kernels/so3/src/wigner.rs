//! Wigner's 3j symbols in the real basis and with the signs of e3nn 0.5 and later.

use std::f64::consts::FRAC_1_SQRT_2;

/// About the time that [`symbol`] takes, as the bytes that could be copied in it.
pub fn cost(degrees: [usize; 3]) -> usize {
    64 * degrees.iter().map(|l| 2 * l + 1).product::<usize>()
}

/// The [`symbol`], scaled so that factors whose components have a variance of 1 give a product whose components do.
pub fn coupling(degrees: [usize; 3]) -> Vec<f64> {
    symbol(degrees).iter().map(|value| value * ((2 * degrees[2] + 1) as f64).sqrt()).collect()
}

/// The symbol of three degrees that couple, as `[m₁][m₂][m₃]`, with a norm of 1.
pub fn symbol(degrees: [usize; 3]) -> Vec<f64> {
    let shape = degrees.map(|l| 2 * l + 1);
    let [l1, l2, l3] = degrees.map(|l| l as i32);
    let mut values = vec![0.0; shape.iter().product()];
    for (m1, m2) in (-l1..=l1).flat_map(|m1| (-l2..=l2).map(move |m2| (m1, m2))) {
        if (m1 + m2).abs() > l3 {
            continue;
        }
        let constant = clebsch_gordan([l1, l2, l3], [m1, m2, m1 + m2]) / (shape[2] as f64).sqrt();
        for (i, a, turns_a) in real_parts(l1, m1) {
            for (j, b, turns_b) in real_parts(l2, m2) {
                for (k, c, turns_c) in real_parts(l3, m1 + m2) {
                    // The output's basis is conjugated. The imaginary parts cancel in the sum.
                    let phase = [1.0, 0.0, -1.0, 0.0][(turns_a + turns_b - turns_c).rem_euclid(4) as usize];
                    values[(i * shape[1] + j) * shape[2] + k] += phase * a * b * c * constant;
                }
            }
        }
    }
    // What cancels must be exactly zero, since executors skip zeros.
    values.iter_mut().filter(|value| value.abs() < 1e-13).for_each(|value| *value = 0.0);
    values
}

/// The real components that make up the complex component m, each with its weight as a size and a power of i.
fn real_parts(l: i32, m: i32) -> Vec<(usize, f64, i32)> {
    let (cosine, sine) = ((l + m.abs()) as usize, (l - m.abs()) as usize);
    match m {
        0 => vec![(cosine, 1.0, -l)],
        ..0 => vec![(cosine, FRAC_1_SQRT_2, -l), (sine, FRAC_1_SQRT_2, -l - 1)],
        _ => vec![(cosine, FRAC_1_SQRT_2, 2 * m - l), (sine, FRAC_1_SQRT_2, 2 * m - l + 1)],
    }
}

/// Racah's formula (Phys. Rev. 62, 438, 1942).
fn clebsch_gordan([l1, l2, l3]: [i32; 3], [m1, m2, m3]: [i32; 3]) -> f64 {
    let factorials = |numbers: &[i32]| numbers.iter().flat_map(|&n| 2..=n).map(f64::from).product::<f64>();
    let triangle = factorials(&[l1 + l2 - l3, l1 - l2 + l3, l2 + l3 - l1]) / factorials(&[l1 + l2 + l3 + 1]);
    let square = f64::from(2 * l3 + 1) * triangle * factorials(&[l1 + m1, l1 - m1, l2 + m2, l2 - m2, l3 + m3, l3 - m3]);
    let term = |k: i32| {
        let numbers = [k, l1 + l2 - l3 - k, l1 - m1 - k, l2 + m2 - k, l3 - l2 + m1 + k, l3 - l1 - m2 + k];
        numbers.iter().all(|&n| n >= 0).then(|| (-1f64).powi(k) / factorials(&numbers))
    };
    square.sqrt() * (0..=l1 + l2 - l3).filter_map(term).sum::<f64>()
}
