//! Coupling constants, and the per-edge matrices K that they give.
//!
//! In a real basis, cos or sin of m₁φ and m₃φ multiply into only two harmonics: those of order |m₁| + |m₃|
//! and ||m₁| − |m₃||. So an entry of K has at most two terms, and which entries are zero follows from the
//! degrees alone. Kernels are compiled for that pattern; the constants stay data.

use pulp::Simd;

use crate::cpu::Real;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::Vector;

/// The constants `C[m₁, m₂, m₃]` of one path.
#[derive(Debug, Clone)]
pub struct Coupling<T> {
    /// Of the input, the harmonic and the output.
    pub(super) degrees: [usize; 3],
    pub(super) dense: Vec<T>,
    /// For each entry of the [`Pattern`], its two harmonics with their constants. Absent if the constants
    /// do not obey the selection rule.
    entries: Option<Vec<[(usize, T); 2]>>,
}

/// The orders m₂ that can couple components `i1` and `i3`, as indices from 0 to 2l₂.
const fn partners([l1, l2, l3]: [usize; 3], i1: usize, i3: usize) -> [Option<usize>; 2] {
    let (m1, m3) = (i1.abs_diff(l1), i3.abs_diff(l3));
    let odd = (l1 + l2 + l3) % 2 == 1;
    let sine = (i1 < l1) ^ (i3 < l3) ^ odd;
    let orders = [m1 + m3, m1.abs_diff(m3)];
    let mut found = [None; 2];
    let mut n = 0;
    while n < 2 {
        let m2 = orders[n];
        let vanishes = (sine && m2 == 0) || (odd && m1 + m3 == 0);
        if m2 <= l2 && !vanishes && (n == 0 || m2 != orders[0]) {
            found[n] = Some(if sine { l2 - m2 } else { l2 + m2 });
        }
        n += 1;
    }
    found
}

/// The entries of K that can be non-zero, for `D1` input and `D3` output components.
pub(super) struct Pattern<const D1: usize, const L2: usize, const D3: usize>;

impl<const D1: usize, const L2: usize, const D3: usize> Pattern<D1, L2, D3> {
    /// Bit `m₃ × D1 + m₁` is set for each.
    const MASK: u64 = {
        let (mut mask, mut bit) = (0, 0);
        while bit < D1 * D3 {
            if !matches!(partners([D1 / 2, L2, D3 / 2], bit % D1, bit / D1), [None, None]) {
                mask |= 1 << bit;
            }
            bit += 1;
        }
        mask
    };

    pub const ENTRIES: usize = Self::MASK.count_ones() as usize;

    /// An entry's place among those stored. In unrolled loops this is a constant.
    #[inline(always)]
    pub const fn index(m1: usize, m3: usize) -> Option<usize> {
        let bit = 1u64 << (m3 * D1 + m1);
        if Self::MASK & bit == 0 { None } else { Some((Self::MASK & (bit - 1)).count_ones() as usize) }
    }
}

impl<T: Real> Coupling<T> {
    /// From the degrees of the input, the harmonic and the output, and the constants in row-major order.
    pub fn new(degrees: [usize; 3], constants: &[f64]) -> Self {
        let [d1, d2, d3] = degrees.map(|l| 2 * l + 1);
        assert_eq!(constants.len(), d1 * d2 * d3);
        let mut left = constants.to_vec();
        let mut entries = Vec::new();
        for (m3, m1) in (0..d3).flat_map(|m3| (0..d1).map(move |m1| (m3, m1))) {
            let orders = partners(degrees, m1, m3);
            if orders != [None; 2] {
                let mut take = |m2: usize| (m2, T::from_f64(std::mem::take(&mut left[(m1 * d2 + m2) * d3 + m3])));
                entries.push(orders.map(|order| order.map_or((0, T::zero()), &mut take)));
            }
        }
        // Constants that were found numerically carry noise where the rule gives zero.
        let largest = constants.iter().fold(0.0, |largest: f64, c| largest.max(c.abs()));
        let obeys = left.iter().all(|c| c.abs() <= 1e-13 * largest);
        Self { degrees, dense: constants.iter().map(|&c| T::from_f64(c)).collect(), entries: obeys.then_some(entries) }
    }

    /// Whether the selection rule lets the constant at these three component indices be non-zero.
    pub fn allows(degrees: [usize; 3], [i1, i2, i3]: [usize; 3]) -> bool {
        partners(degrees, i1, i3).contains(&Some(i2))
    }

    /// The degrees, if a kernel compiled for them can use these constants.
    pub(super) fn sparse_degrees(&self) -> Option<[usize; 3]> {
        self.entries.as_ref().map(|_| self.degrees)
    }

    /// Fills `output` with `sign` × K of one block of edges, as `[entry][part][lane]`, from that block's harmonics.
    #[inline(always)]
    pub(super) fn matrices<S: Simd, const PARTS: usize>(&self, simd: S, sign: T, harmonics: &[T], output: &mut [T]) {
        let size = PARTS * BLOCK;
        let harmonics = &harmonics[self.degrees[1].pow(2) * size..];
        for (&[(a, p), (b, q)], output) in
            self.entries.as_deref().unwrap_or_default().iter().zip(output.chunks_exact_mut(size))
        {
            let (a, b) = (&harmonics[a * size..][..size], &harmonics[b * size..][..size]);
            let (p, q) = (Vector::splat(simd, sign * p), Vector::splat(simd, sign * q));
            for vector in 0..size / Vector::<S, T>::LANES {
                let at = vector * Vector::<S, T>::LANES;
                Vector::read(simd, &a[at..]).mul_add(p, Vector::read(simd, &b[at..]) * q).write(&mut output[at..]);
            }
        }
    }
}
