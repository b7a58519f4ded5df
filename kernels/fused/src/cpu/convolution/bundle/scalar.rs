//! The paths from a scalar x to degrees up to 2. n is the direction, and [a b] is the part of degree 2 of a ⊗ b.

use pulp::Simd;

use super::cartesian::{Components, SQRT_3, Symmetric, Triple, add_scaled, overlap, settled};
use super::message::{EdgeSums, Message, Messages, Sent};
use super::{Formula, PerPath};
use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// x, x n and x [n n].
#[derive(Clone, Copy)]
pub(super) struct Spread;

impl Formula for Spread {
    const DEGREES: &[[usize; 3]] = &[[0, 0, 0], [0, 1, 1], [0, 2, 2]];
    const WIDTHS: &[usize] = &[128];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>> {
        let (zero, none) = (Vector::zero(simd), Triple::splat(simd, [T::zero(); 3]));
        let (mut copy, mut along, mut square) = (zero, none, [zero; 5]);
        for message in messages {
            let weight = message.radial(2) * message.input()[0];
            let n @ Triple(x, y, z) = message.direction();
            let ([xz, xy, axial, yz, difference], weight_x, weight_z) = (square, weight * x, weight * z);
            square = [
                weight_x.mul_add(z, xz),
                weight_x.mul_add(y, xy),
                weight.mul_add(y.mul_add(y, zero.constant(-1.0 / 3.0)), axial),
                weight_z.mul_add(y, yz),
                weight_x.neg_mul_add(x, weight_z.mul_add(z, difference)),
            ];
            along = along.add_scaled(message.radial(1) * message.input()[0], n);
            copy = message.radial(0).mul_add(message.input()[0], copy);
        }
        let [xz, xy, axial, yz, difference] = square;
        let square = [xz + xz, xy + xy, axial * zero.constant(SQRT_3), yz + yz, difference];
        [[copy, zero, zero, zero, zero], along.components(), square, none.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>) {
        let square = Symmetric { diagonal: n * n, across: n.next() * n.next().next() * n.0.constant(2.0) }.components();
        let (x, second) = (sent.input()[0], overlap(square, sent.given(2)));
        let radial = sent.radial(2, x * second);
        let mut by_x = radial.mul_add(second, sent.by_input()[0]).settled();
        let given = sent.given(2);
        add_scaled(&mut sent.sums.by_square, radial * x, given);
        sent.sums.by_square = settled(sent.sums.by_square);

        let first = n.dot(Triple::new(sent.given(1)));
        let radial = sent.radial(1, x * first);
        by_x = radial.mul_add(first, by_x).settled();
        sent.sums.by_direction = sent.sums.by_direction.add_scaled(radial * x, Triple::new(sent.given(1))).settled();

        let radial = sent.radial(0, x * sent.given(0)[0]);
        sent.set_by_input([radial.mul_add(sent.given(0)[0], by_x); 5]);
    }

    #[inline(always)]
    fn by_direction<S: Simd, T: Real>(n: Triple<S, T>, sums: EdgeSums<S, T>) -> Triple<S, T> {
        sums.by_direction.add_image(Symmetric::new(sums.by_square), n * n.0.constant(2.0))
    }
}
