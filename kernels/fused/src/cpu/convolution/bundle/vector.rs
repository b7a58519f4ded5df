//! The paths from a vector x to degrees up to 2. n is the direction, and [a b] is the part of degree 2 of a ⊗ b.

use pulp::Simd;

use super::cartesian::{Components, Symmetric, Triple};
use super::message::{Message, Messages, Sent};
use super::{Formula, PerPath};
use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// With s = n·x: x, s, [x n] and x − 3 s n.
#[derive(Clone, Copy)]
pub(super) struct Even;

impl Formula for Even {
    const DEGREES: &[[usize; 3]] = &[[1, 0, 1], [1, 1, 0], [1, 1, 2], [1, 2, 1]];
    const WIDTHS: &[usize] = &[64, 128];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>> {
        let (zero, none) = (Vector::zero(simd), Triple::splat(simd, [T::zero(); 3]));
        let (mut copy, mut dot, mut outer, mut last) = (none, zero, Symmetric { diagonal: none, across: none }, none);
        for message in messages {
            copy = copy.add_scaled(message.radial(0), Triple::new(message.input()));
            let (n, radial) = (message.direction(), message.radial(2));
            outer = outer.add_outer(Triple::new(message.input()) * radial, n);
            let s = n.dot(Triple::new(message.input()));
            dot = message.radial(1).mul_add(s, dot);
            let radial = message.radial(3);
            last =
                last.add_scaled(radial * s * zero.constant(-3.0), n).add_scaled(radial, Triple::new(message.input()));
        }
        [copy.components(), [dot, zero, zero, zero, zero], outer.components(), last.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>) {
        let outer = Symmetric::new(sent.given(2));
        let outer_n = outer.image(n);
        let radial = sent.radial(2, Triple::new(sent.input()).dot(outer_n));
        let (x, across) = (Triple::new(sent.input()), Symmetric::new(sent.given(2)).across);
        sent.sums.by_direction = sent.sums.by_direction.add_image(Symmetric { across, ..outer }, x * radial).settled();
        let mut by_x = Triple::new(sent.by_input()).add_scaled(radial, outer_n).settled();

        let radial = sent.radial(0, x.dot(Triple::new(sent.given(0))));
        by_x = by_x.add_scaled(radial, Triple::new(sent.given(0))).settled();

        let s = n.dot(x);
        let mut by_s = sent.radial(1, s * sent.given(1)[0]) * sent.given(1)[0];

        let (last, minus_three) = (Triple::new(sent.given(3)), s.constant(-3.0));
        let last_along = n.dot(last) * minus_three;
        let radial = sent.radial(3, s.mul_add(last_along, x.dot(last)));
        by_s = radial.mul_add(last_along, by_s);
        sent.sums.by_direction =
            sent.sums.by_direction.add_scaled(by_s, x).add_scaled(radial * minus_three * s, last).settled();
        sent.set_by_input(by_x.add_scaled(radial, last).add_scaled(by_s, n).components());
    }
}

/// With v = n × x: v and [v n]. Only models without parity have these beside the others.
#[derive(Clone, Copy)]
pub(super) struct Odd;

impl Formula for Odd {
    const DEGREES: &[[usize; 3]] = &[[1, 1, 1], [1, 2, 2]];
    const WIDTHS: &[usize] = &[64];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>> {
        let none = Triple::splat(simd, [T::zero(); 3]);
        let (mut cross, mut outer) = (none, Symmetric { diagonal: none, across: none });
        for message in messages {
            let n = message.direction();
            let v = n.cross(Triple::new(message.input()));
            cross = cross.add_scaled(message.radial(0), v);
            outer = outer.add_outer(v * message.radial(1), n);
        }
        [cross.components(), outer.components(), none.components(), none.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>) {
        let (v, outer) = (n.cross(Triple::new(sent.input())), Symmetric::new(sent.given(1)));
        let outer_n = outer.image(n);
        let radial = sent.radial(1, v.dot(outer_n));
        let (by_cross, across) = (v.dot(Triple::new(sent.given(0))), Symmetric::new(sent.given(1)).across);
        sent.sums.by_direction = sent.sums.by_direction.add_image(Symmetric { across, ..outer }, v * radial).settled();

        let by_v = (outer_n * radial).add_scaled(sent.radial(0, by_cross), Triple::new(sent.given(0)));
        sent.sums.by_direction = sent.sums.by_direction.add_cross(Triple::new(sent.input()), by_v).settled();
        sent.set_by_input(Triple::new(sent.by_input()).add_cross(by_v, n).components());
    }
}
