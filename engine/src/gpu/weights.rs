//! Weights for every head and element, in the layout of the GPU's kernels.

use mlipd_fused::cpu::{InstructionSet, Real};
use mlipd_fused::gpu::Lookup;
use mlipd_models::Program;
use mlipd_models::program::Kind;

use crate::fold::Map;
use crate::per_kind::{Kinds, sum_of_products};

/// What `one` gives for each of some kinds, one after another.
pub(super) fn for_all<T>(kinds: Kinds, one: impl Fn(Kind) -> Vec<T>) -> (Vec<T>, Lookup) {
    let [head, element] = kinds.strides;
    let elements = if head == 0 { kinds.count } else { head };
    let all = (0..kinds.count).flat_map(|index| one(Kind { head: index / elements, element: index % elements }));
    let all: Vec<T> = all.collect();
    let size = all.len() / kinds.count;
    (all, Lookup { start: 0, head: head * size, element: element * size })
}

/// The matrices of some maps with as many `columns`, one below another; or the transpose of that.
pub(super) fn stacked<T: Real>(program: &Program, maps: &[&Map], columns: usize, transposed: bool) -> (Vec<T>, Lookup) {
    let kinds = Kinds::new(program, maps.iter().flat_map(|map| map.products.iter().flatten()));
    let rows: usize = maps.iter().map(|map| program.graph[map.input].channels).sum();
    for_all(kinds, |kind| {
        let (mut matrix, mut first) = (vec![T::zero(); rows * columns], 0);
        for map in maps {
            let (entry, own) = (
                sum_of_products(program, InstructionSet::best(), &map.products, kind),
                program.graph[map.input].channels,
            );
            for (row, column) in (0..own).flat_map(|row| (0..columns).map(move |column| (row, column))) {
                let at = if transposed { column * rows + first + row } else { (first + row) * columns + column };
                matrix[at] = T::from_f64(entry(row, column));
            }
            first += own;
        }
        matrix
    })
}
