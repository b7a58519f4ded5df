//! The kernel that sums terms. A unit has one number of the output, so there are no atomics and the order is fixed.
//!
//! It is compiled for a number of arrays and of modes, and reads the rest from tables, which neighbouring units read
//! alike. So a new polynomial or batch compiles nothing.

use cubecl::prelude::*;

/// Where the settings of a launch lie in its header. A slot is a row of the output, and a position one of the sorted batch.
pub(super) mod header {
    pub const SLOTS: usize = 0;
    /// The numbers of a slot.
    pub const SIZE: usize = 1;
    /// Where in the output the first slot begins.
    pub const START: usize = 2;
    /// That of a temporary's first row, and of the first slot if each has one position.
    pub const FIRST_POSITION: usize = 3;
    /// Where in the header the slots' positions are bounded, or 0.
    pub const BOUNDS: usize = 4;
    /// Where in the indices the batch's order is, or 0.
    pub const ORDER: usize = 5;
    /// 1 to add to the output, and 0 to replace it.
    pub const ADD: usize = 6;
    /// Any number above 2, which the compiler does not know.
    pub const TURNS: usize = 7;
    /// From one slot to the next in the output.
    pub const STRIDE: usize = 8;
    /// For each array: how its row is found, and the numbers of a row.
    pub const ARRAYS: usize = 9;
}

/// How an array's row is found. Any larger number is where its index is in the indices.
pub(super) const BY_ROW: usize = 0;
pub(super) const BY_POSITION: usize = 1;

/// In place of an array: the slot's row of the output, where earlier launches have left temporaries.
pub(super) const OWN_ROW: usize = u32::MAX as usize;

/// The first array is the constants, and begins with a NaN. [`Stage`](super::Stage) describes the table.
#[cube(launch)]
pub(super) fn sum_terms<F: Float>(
    arrays: &Sequence<Array<F>>,
    table: &Array<u32>,
    indices: &Array<u32>,
    given: &Array<u32>,
    output: &mut Array<F>,
    #[comptime] modes: usize,
    #[define(F)] _dtype: StorageType,
) {
    let size = given[header::SIZE] as usize;
    let slot = ABSOLUTE_POS / size;
    let number = ABSOLUTE_POS % size;
    if slot < given[header::SLOTS] as usize {
        let first = given[header::FIRST_POSITION] as usize;
        let bounds = given[header::BOUNDS] as usize;
        let order = given[header::ORDER] as usize;
        let mut begin = first + slot;
        let mut end = begin + 1;
        if bounds != 0 {
            begin = given[bounds + slot] as usize;
            end = given[bounds + slot + 1] as usize;
        }
        let mut starts = Array::<usize>::new(comptime![arrays.len() + 1]);
        let row_start = slot * given[header::STRIDE] as usize;
        starts[comptime![arrays.len()]] = row_start;
        let mut sum = F::new(0.0);
        for position in begin..end {
            let mut row = position;
            if order != 0 {
                row = indices[order + position] as usize;
            }
            #[unroll]
            for array in 0..arrays.len() {
                let kind = given[header::ARRAYS + 2 * array] as usize;
                let mut own = row;
                if kind == BY_POSITION {
                    own = position - first;
                } else if kind != BY_ROW {
                    own = indices[kind + row] as usize;
                }
                starts[array] = own * given[header::ARRAYS + 2 * array + 1] as usize;
            }
            let mut link = table[number] as usize;
            while link != 0 {
                sum += term::<F>(arrays, output, &starts, table, table[link] as usize, number, modes);
                link = table[link + 1] as usize;
            }
        }
        // Mesa's software device ends all loops after 65,535 turns without a word. It then ends this one too.
        let mut turns = 0u32;
        while turns < given[header::TURNS] {
            turns += 1;
        }
        if turns != given[header::TURNS] {
            sum = arrays[0][0];
        }
        let at = given[header::START] as usize + row_start + number;
        if given[header::ADD] != 0 {
            sum += output[at];
        }
        output[at] = sum;
    }
}

/// What the term at `at` in the table adds to one number.
#[cube]
fn term<F: Float>(
    arrays: &Sequence<Array<F>>,
    output: &Array<F>,
    starts: &Array<usize>,
    table: &Array<u32>,
    at: usize,
    number: usize,
    #[comptime] modes: usize,
) -> F {
    let within = number - table[at] as usize;
    let mut values = Array::<usize>::new(modes);
    #[unroll]
    for mode in 0..modes {
        let stride = table[at + 4 + 2 * mode];
        values[mode] = 0;
        if stride != 0 {
            values[mode] = within / stride as usize % table[at + 3 + 2 * mode] as usize;
        }
    }
    let mut sum = F::new(0.0);
    for _ in 0..table[at + 1] {
        let mut product = F::new(1.0);
        for factor in 0..table[at + 2] as usize {
            let place = at + comptime![3 + 2 * modes] + factor * comptime![2 + modes];
            let mut offset = table[place + 1] as usize;
            #[unroll]
            for mode in 0..modes {
                offset += values[mode] * table[place + 2 + mode] as usize;
            }
            #[unroll]
            for array in 0..arrays.len() {
                if table[place] as usize == array {
                    product *= arrays[array][starts[array] + offset];
                }
            }
            if table[place] as usize == OWN_ROW {
                product *= output[starts[comptime![arrays.len()]] + offset];
            }
        }
        sum += product;
        // The summed modes count on, the first fastest.
        let mut carry = true;
        #[unroll]
        for mode in 0..modes {
            if carry && table[at + 4 + 2 * mode] == 0 {
                values[mode] += 1;
                carry = values[mode] == table[at + 3 + 2 * mode] as usize;
                if carry {
                    values[mode] = 0;
                }
            }
        }
    }
    sum
}
