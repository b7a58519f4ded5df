//! Operations that touch each feature once. They are bound by memory, so plain loops serve.
//!
//! `width` is the padded number of channels. The number of components follows from the lengths.

use super::Real;

/// `output[m, c] = input[m, c] × factors[c]`, for each atom.
pub fn multiply<T: Real>(width: usize, input: &[T], factors: &[T], output: &mut [T]) {
    let block = input.len() / factors.len() * width;
    assert_eq!(input.len(), output.len());
    for ((input, factors), output) in input.chunks(block).zip(factors.chunks(width)).zip(output.chunks_mut(block)) {
        for (input, output) in input.chunks(width).zip(output.chunks_mut(width)) {
            output.iter_mut().zip(input).zip(factors).for_each(|((y, &x), &f)| *y = x * f);
        }
    }
}

/// `output[m, c] += input[m, c] × factors[c]`, for each atom.
pub fn multiply_add<T: Real>(width: usize, input: &[T], factors: &[T], output: &mut [T]) {
    let block = input.len() / factors.len() * width;
    assert_eq!(input.len(), output.len());
    for ((input, factors), output) in input.chunks(block).zip(factors.chunks(width)).zip(output.chunks_mut(block)) {
        for (input, output) in input.chunks(width).zip(output.chunks_mut(width)) {
            output.iter_mut().zip(input).zip(factors).for_each(|((y, &x), &f)| *y += x * f);
        }
    }
}

/// `output[c] += Σₘ a[m, c] × b[m, c]`, for each atom.
pub fn contract_add<T: Real>(width: usize, a: &[T], b: &[T], output: &mut [T]) {
    let block = a.len() / output.len() * width;
    assert_eq!(a.len(), b.len());
    for ((a, b), output) in a.chunks(block).zip(b.chunks(block)).zip(output.chunks_mut(width)) {
        for (a, b) in a.chunks(width).zip(b.chunks(width)) {
            output.iter_mut().zip(a).zip(b).for_each(|((y, &a), &b)| *y += a * b);
        }
    }
}

/// Σ a × b over padded arrays, in a fixed order that vectorises.
pub fn dot<T: Real>(a: &[T], b: &[T]) -> T {
    let ((a, []), (b, [])) = (a.as_chunks::<8>(), b.as_chunks::<8>()) else { panic!("the arrays are not padded") };
    let mut sums = [T::zero(); 8];
    for (a, b) in a.iter().zip(b) {
        (0..8).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.into_iter().sum()
}
