//! Contractions of two factors over any modes, with the rows of a [`Block`] as the SIMD lanes.
//!
//! `output[outer, own] = coefficient × Σ left[outer, own, inner] × right[outer, inner]`, where each of the three
//! stands for a list of offsets. With a left factor that the batch shares, this is a matrix product.

use mlipd_fused::cpu::{Buffer, Kernel, Real, Vector};
use pulp::Simd;

use super::block::{Block, ROWS, scatter};
use super::{Entry, Operands};
use crate::segmented::Plan;
use crate::segmented::terms::{Array, Place, Term};

pub(crate) struct Program(Vec<Step>);

struct Step {
    coefficient: f64,
    /// The left one and the right one. One that is missing is 1 in the lanes that have a row.
    factors: [Option<Array>; 2],
    output: Array,
    /// The numbers of a temporary output.
    size: usize,
    left_shared: bool,
    output_shared: bool,
    /// In the left factor, the right one and the output.
    outer: Vec<[usize; 3]>,
    /// In the left factor and the output.
    own: Vec<[usize; 2]>,
    /// In the two factors. Those of the left one are below `reach`.
    inner: Vec<[usize; 2]>,
    reach: usize,
}

impl Step {
    fn new(plan: &Plan, term: &Term) -> Self {
        let shared = |place: Option<&Place>| place.is_some_and(|place| plan.shared.contains(&place.array));
        let ones = Place { array: Array::Constants, offset: 0, strides: vec![0; term.extents.len()] };
        let mut factors = [term.factors.first(), term.factors.get(1)];
        // The right factor is loaded once for several outputs, so it should be the smaller.
        factors.sort_by_key(|&place| (!shared(place), std::cmp::Reverse(place.map_or(0, |place| term.count(place)))));
        let places = [factors[0], factors[1], Some(&term.output)];
        let has = |at: usize, mode: usize| places[at].unwrap_or(&ones).strides[mode] > 0;
        let offsets = |chosen: &dyn Fn(usize) -> bool, from_start: bool| {
            let [left, right, output] = places.map(|place| {
                let (lanes, place) = (if shared(place) { 1 } else { ROWS }, place.unwrap_or(&ones));
                let start = if from_start { place.offset } else { 0 };
                term.offsets(place, chosen).into_iter().map(move |offset| (start + offset) * lanes)
            });
            left.zip(right).zip(output).map(|((left, right), output)| [left, right, output]).collect::<Vec<_>>()
        };
        let inner = offsets(&|mode| !has(2, mode), false);
        Self {
            coefficient: term.coefficient,
            factors: factors.map(|place| place.map(|place| place.array)),
            output: term.output.array,
            size: term.count(&term.output),
            left_shared: shared(places[0]),
            output_shared: shared(places[2]),
            outer: offsets(&|mode| has(2, mode) && has(1, mode), true),
            own: offsets(&|mode| has(2, mode) && !has(1, mode), false).iter().map(|at| [at[0], at[2]]).collect(),
            reach: inner[inner.len() - 1][0] + 1,
            inner: inner.iter().map(|at| [at[0], at[1]]).collect(),
        }
    }
}

impl Program {
    pub(super) fn new(plan: &Plan, paths: &[Vec<Term>]) -> Self {
        Self(paths.iter().flatten().map(|term| Step::new(plan, term)).collect())
    }

    pub(super) fn run<T: Real>(
        &self,
        operands: &Operands<T>,
        entries: &[Entry],
        block: &mut Block<T>,
        output: &mut [T],
    ) {
        for entries in entries.chunks(ROWS) {
            block.gather(operands, entries);
            let ones: [T; ROWS] = std::array::from_fn(|lane| if lane < entries.len() { T::one() } else { T::zero() });
            for step in &self.0 {
                let mut lanes = std::mem::take(target(block, step));
                let into = match step.output {
                    Array::Temporary(_) => lanes.reuse(step.size * ROWS),
                    _ if step.output_shared => &mut *output,
                    _ => &mut lanes,
                };
                let [left, right] =
                    step.factors.map(|array| array.map_or(&ones[..], |array| block.array(operands, array)));
                operands.isa.run(Contraction { step, left, right, output: into });
                *target(block, step) = lanes;
            }
            scatter(&block.output, entries, output);
        }
    }
}

fn target<'a, T: Real>(block: &'a mut Block<T>, step: &Step) -> &'a mut Buffer<T> {
    let Array::Temporary(number) = step.output else { return &mut block.output };
    block.temporaries.resize_with(block.temporaries.len().max(number + 1), Buffer::default);
    &mut block.temporaries[number]
}

struct Contraction<'a, T> {
    step: &'a Step,
    left: &'a [T],
    right: &'a [T],
    output: &'a mut [T],
}

impl<T: Real> Kernel for Contraction<'_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        // Six rows of four vectors fill 32 registers; six of two fill 16.
        match (S::REGISTER_COUNT >= 32, self.step.left_shared) {
            (true, true) => self.tiles::<S, 4, true>(simd),
            (true, false) => self.tiles::<S, 4, false>(simd),
            (false, true) => self.tiles::<S, 2, true>(simd),
            (false, false) => self.tiles::<S, 2, false>(simd),
        }
    }
}

impl<T: Real> Contraction<'_, T> {
    #[inline(always)]
    fn tiles<S: Simd, const N: usize, const SHARED: bool>(mut self, simd: S) {
        for &outer in &self.step.outer {
            for lane in (0..ROWS).step_by(N * Vector::<S, T>::LANES) {
                let mut own = &self.step.own[..];
                while !own.is_empty() {
                    own = match own.len() {
                        1 => self.tile::<S, 1, N, SHARED>(simd, outer, own, lane),
                        2 | 3 | 5 => self.tile::<S, 2, N, SHARED>(simd, outer, own, lane),
                        4 | 8 => self.tile::<S, 4, N, SHARED>(simd, outer, own, lane),
                        _ => self.tile::<S, 6, N, SHARED>(simd, outer, own, lane),
                    };
                }
            }
        }
    }

    /// Computes `N` vectors of the first `M` outputs of `own`, and returns the others.
    #[inline(always)]
    fn tile<'a, S: Simd, const M: usize, const N: usize, const SHARED: bool>(
        &mut self,
        simd: S,
        outer: [usize; 3],
        own: &'a [[usize; 2]],
        lane: usize,
    ) -> &'a [[usize; 2]] {
        let (lanes, step) = (Vector::<S, T>::LANES, self.step);
        let (start, length) = if SHARED { (0, step.reach) } else { (lane, step.reach - 1 + N * lanes) };
        let mut lefts = [self.left; M];
        for m in 0..M {
            lefts[m] = &self.left[outer[0] + own[m][0] + start..][..length];
        }
        let (right, mut sums) = (&self.right[outer[1] + lane..], [[Vector::<S, T>::zero(simd); N]; M]);
        for &[at_left, at_right] in &step.inner {
            let (right, mut factors) = (&right[at_right..][..N * lanes], [Vector::zero(simd); N]);
            for n in 0..N {
                factors[n] = Vector::read(simd, &right[n * lanes..]);
            }
            for m in 0..M {
                let left = &lefts[m][at_left..][..if SHARED { 1 } else { N * lanes }];
                for n in 0..N {
                    let left =
                        if SHARED { Vector::splat(simd, left[0]) } else { Vector::read(simd, &left[n * lanes..]) };
                    sums[m][n] = left.mul_add(factors[n], sums[m][n]);
                }
            }
        }
        // A copy, so that the sums themselves are never indexed by a variable and stay in registers.
        let (mut sums, scale) = (std::hint::black_box(sums), T::from_f64(step.coefficient));
        for m in 0..M {
            let at = outer[2] + own[m][1];
            if step.output_shared {
                for n in 1..N {
                    sums[m][0] = sums[m][0] + sums[m][n];
                }
                self.output[at] += scale * sums[m][0].sum();
                continue;
            }
            let output = &mut self.output[at + lane..][..N * lanes];
            for n in 0..N {
                let output = &mut output[n * lanes..];
                match step.output {
                    Array::Output => sums[m][n].mul_add(Vector::splat(simd, scale), Vector::read(simd, output)),
                    _ => sums[m][n],
                }
                .write(output);
            }
        }
        &own[M..]
    }
}
