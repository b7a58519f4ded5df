//! The paths from a vector x to degrees up to 2. n is the direction, and [a b] is the part of degree 2 of a ⊗ b.

use pulp::Simd;

use super::cartesian::{Components, Symmetric, Triple};
use super::{Formula, Gradients, Message, PerPath};
use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// With s = n·x: x, s, [x n] and x − 3 s n.
pub(super) struct Even;

impl Formula for Even {
    const DEGREES: &[[usize; 3]] = &[[1, 0, 1], [1, 1, 0], [1, 1, 2], [1, 2, 1]];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Iterator<Item = Message<S, T>>) -> PerPath<Components<S, T>> {
        let (zero, none) = (Vector::zero(simd), Triple::splat(simd, [T::zero(); 3]));
        let (mut copy, mut dot, mut outer) = (none, zero, Symmetric { diagonal: none, across: none });
        let (mut whole, mut along) = (none, none);
        for Message { direction: n, input, radial } in messages {
            let x = Triple::new(input);
            let s = n.dot(x);
            copy = copy.add_scaled(radial[0], x);
            dot = s.mul_add(radial[1], dot);
            outer = outer.add_outer(x * radial[2], n);
            (whole, along) = (whole.add_scaled(radial[3], x), along.add_scaled(radial[3] * s, n));
        }
        let last = whole.add_scaled(zero.constant(-3.0), along);
        [copy.components(), [dot, zero, zero, zero, zero], outer.components(), last.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(
        Message { direction: n, input, radial }: Message<S, T>,
        g: PerPath<Components<S, T>>,
        sums: &mut Gradients<S, T>,
    ) -> PerPath<Vector<S, T>> {
        let (x, minus_three) = (Triple::new(input), n.0.constant(-3.0));
        let (copy, dot, outer, last) = (Triple::new(g[0]), g[1][0], Symmetric::new(g[2]), Triple::new(g[3]));
        let (s, last_along, outer_n) = (n.dot(x), (n * minus_three).dot(last), outer.image(n));
        let by_s = radial[3].mul_add(last_along, radial[1] * dot);
        let by_x = Triple::new(sums.input).add_scaled(radial[0], copy).add_scaled(radial[2], outer_n);
        sums.input = by_x.add_scaled(radial[3], last).add_scaled(by_s, n).components();
        let by_n = sums.direction.add_scaled(by_s, x).add_scaled(radial[3] * minus_three * s, last);
        sums.direction = by_n.add_scaled(radial[2], outer.image(x));
        [x.dot(copy), s * dot, x.dot(outer_n), s.mul_add(last_along, x.dot(last))]
    }
}

/// With v = n × x: v and [v n]. Only models without parity have these beside the others.
pub(super) struct Odd;

impl Formula for Odd {
    const DEGREES: &[[usize; 3]] = &[[1, 1, 1], [1, 2, 2]];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Iterator<Item = Message<S, T>>) -> PerPath<Components<S, T>> {
        let none = Triple::splat(simd, [T::zero(); 3]);
        let (mut cross, mut outer) = (none, Symmetric { diagonal: none, across: none });
        for Message { direction: n, input, radial } in messages {
            let v = n.cross(Triple::new(input));
            cross = cross.add_scaled(radial[0], v);
            outer = outer.add_outer(v * radial[1], n);
        }
        [cross.components(), outer.components(), none.components(), none.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(
        Message { direction: n, input, radial }: Message<S, T>,
        g: PerPath<Components<S, T>>,
        sums: &mut Gradients<S, T>,
    ) -> PerPath<Vector<S, T>> {
        let (x, cross, outer) = (Triple::new(input), Triple::new(g[0]), Symmetric::new(g[1]));
        let (v, outer_n) = (n.cross(x), outer.image(n));
        let by_v = (cross * radial[0]).add_scaled(radial[1], outer_n);
        sums.input = Triple::new(sums.input).add_cross(by_v, n).components();
        sums.direction = sums.direction.add_cross(x, by_v).add_scaled(radial[1], outer.image(v));
        [v.dot(cross), v.dot(outer_n), n.0.constant(0.0), n.0.constant(0.0)]
    }
}
