//! Operations that touch each feature once. They are plain loops, compiled for each instruction set.
//!
//! The numbers of components and channels follow from the number of atoms and the lengths.

use super::simd::Loop;
use super::{InstructionSet, Real, Store};

#[inline(always)]
fn put<T: Real>(output: &mut [T], values: impl Iterator<Item = T>, store: Store) {
    match store {
        Store::Overwrite => output.iter_mut().zip(values).for_each(|(y, value)| *y = value),
        Store::Add => output.iter_mut().zip(values).for_each(|(y, value)| *y += value),
    }
}

/// `output[m, c] = input[m, c] × factors[c]`, for each atom.
pub fn multiply<T: Real>(
    isa: InstructionSet,
    atoms: usize,
    (input, factors): (&[T], &[T]),
    output: &mut [T],
    store: Store,
) {
    let (block, width) = (input.len() / atoms, factors.len() / atoms);
    assert_eq!(input.len(), output.len());
    isa.run(Loop(
        #[inline(always)]
        || {
            for ((input, factors), output) in
                input.chunks(block).zip(factors.chunks(width)).zip(output.chunks_mut(block))
            {
                for (input, output) in input.chunks(width).zip(output.chunks_mut(width)) {
                    put(output, input.iter().zip(factors).map(|(&x, &factor)| x * factor), store);
                }
            }
        },
    ));
}

/// `output[m, c] = input[m, c] × factor`, with one factor for each atom.
pub fn scale<T: Real>(isa: InstructionSet, input: &[T], factors: &[T], output: &mut [T], store: Store) {
    let block = input.len() / factors.len();
    assert_eq!(input.len(), output.len());
    isa.run(Loop(
        #[inline(always)]
        || {
            for ((input, &factor), output) in input.chunks(block).zip(factors).zip(output.chunks_mut(block)) {
                put(output, input.iter().map(|&x| x * factor), store);
            }
        },
    ));
}

/// `output[c] += Σₘ a[m, c] × b[m, c]`, for each atom.
pub fn contract_add<T: Real>(isa: InstructionSet, atoms: usize, (a, b): (&[T], &[T]), output: &mut [T]) {
    let (block, width) = (a.len() / atoms, output.len() / atoms);
    assert_eq!(a.len(), b.len());
    isa.run(Loop(
        #[inline(always)]
        || {
            for ((a, b), output) in a.chunks(block).zip(b.chunks(block)).zip(output.chunks_mut(width)) {
                for (a, b) in a.chunks(width).zip(b.chunks(width)) {
                    put(output, a.iter().zip(b).map(|(&a, &b)| a * b), Store::Add);
                }
            }
        },
    ));
}

/// `Σ a[m, c] × b[m, c]` of each atom, in a fixed order that vectorises.
pub fn dots<T: Real>(isa: InstructionSet, atoms: usize, a: &[T], b: &[T]) -> Vec<T> {
    let (block, mut results) = (a.len() / atoms, Vec::with_capacity(atoms));
    assert!(a.len() == b.len() && block.is_multiple_of(8));
    isa.run(Loop(
        #[inline(always)]
        || {
            for (a, b) in a.chunks(block).zip(b.chunks(block)) {
                let mut sums = [T::zero(); 8];
                for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
                    put(&mut sums, a.iter().zip(b).map(|(&a, &b)| a * b), Store::Add);
                }
                results.push(sums.into_iter().sum());
            }
        },
    ));
    results
}
