//! The paths from a feature c of degree 2 to degrees up to 2. X is its matrix, n is the direction, and [a b] is the
//! part of degree 2 of a ⊗ b.

use pulp::Simd;

use super::cartesian::{Components, SQRT_3, Symmetric, Triple, add_outer, add_scaled, overlap};
use super::message::{Message, Messages, Sent};
use super::{Formula, PerPath};
use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// With p = X n: p, n·p, n × p and [p n] − ⅔ c.
#[derive(Clone, Copy)]
pub(super) struct Contracted;

impl Formula for Contracted {
    const DEGREES: &[[usize; 3]] = &[[2, 1, 1], [2, 2, 0], [2, 2, 1], [2, 2, 2]];
    const WIDTHS: &[usize] = &[32];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>> {
        let (zero, none) = (Vector::zero(simd), Triple::splat(simd, [T::zero(); 3]));
        let (mut image, mut dot, mut cross, mut outer) = (none, zero, none, Symmetric { diagonal: none, across: none });
        for message in messages {
            let (n, radial) = (message.direction(), message.radial(3));
            let (x, third) = (Symmetric::new(message.input()), radial * zero.constant(-1.0 / 3.0));
            // The components of X are 2c by its diagonal, and c by the rest.
            outer.diagonal = outer.diagonal.add_scaled(third, x.diagonal);
            outer.across = outer.across.add_scaled(third + third, x.across);
            let p = x.image(n);
            outer = outer.add_outer(p * radial, n);
            image = image.add_scaled(message.radial(0), p);
            dot = message.radial(1).mul_add(n.dot(p), dot);
            cross = cross.add_cross(n, p * message.radial(2));
        }
        [image.components(), [dot, zero, zero, zero, zero], cross.components(), outer.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>) {
        let (x, two_thirds) = (Symmetric::new(sent.input()), n.0.constant(2.0 / 3.0));
        let (p, whole) = (x.image(n), overlap(sent.input(), sent.given(3)));
        let outer = Symmetric::new(sent.given(3));
        let outer_n = outer.image(n);
        let radial = sent.radial(3, two_thirds.neg_mul_add(whole, p.dot(outer_n)));
        let (mut by_p, by_whole) = (outer_n * radial, -(radial * two_thirds));
        let across = Symmetric::new(sent.given(3)).across;
        sent.sums.by_direction = sent.sums.by_direction.add_image(Symmetric { across, ..outer }, p * radial).settled();

        let radial = sent.radial(0, p.dot(Triple::new(sent.given(0))));
        by_p = by_p.add_scaled(radial, Triple::new(sent.given(0))).settled();

        let by_dot = sent.radial(1, n.dot(p) * sent.given(1)[0]) * sent.given(1)[0];
        by_p = by_p.add_scaled(by_dot, n).settled();
        sent.sums.by_direction = sent.sums.by_direction.add_scaled(by_dot, p).settled();

        let cross_n = Triple::new(sent.given(2)).cross(n);
        let radial = sent.radial(2, p.dot(cross_n));
        by_p = by_p.add_scaled(radial, cross_n).settled();
        sent.sums.by_direction = sent.sums.by_direction.add_cross(p * radial, Triple::new(sent.given(2))).settled();

        sent.sums.by_direction = sent.sums.by_direction.add_image(Symmetric::new(sent.input()), by_p).settled();
        let mut by_input = sent.by_input();
        add_scaled(&mut by_input, by_whole, sent.given(3));
        sent.set_by_input(add_outer(by_input, by_p, n));
    }
}

/// c, and how c changes as it turns about n. Only models without parity have the second beside the first.
///
/// The overlap of the second with a matrix G is n·w, where w is the axial vector of XG − GX.
#[derive(Clone, Copy)]
pub(super) struct Turned;

/// What a commutator needs of a matrix.
#[derive(Clone, Copy)]
struct Differences<S: Simd, T: Real> {
    /// yy − zz, zz − xx and xx − yy
    diagonal: Triple<S, T>,
    across: Triple<S, T>,
}

impl<S: Simd, T: Real> Differences<S, T> {
    #[inline(always)]
    fn new(c: Components<S, T>) -> Self {
        let root = c[2].constant(SQRT_3);
        let diagonal = Triple(c[2].mul_add(root, -c[4]), c[4] + c[4], c[2].neg_mul_add(root, -c[4]));
        Self { diagonal, across: Triple(c[3], c[0], c[1]) }
    }

    /// Turns derivatives by these entries into those by the components.
    #[inline(always)]
    fn components(self) -> Components<S, T> {
        let Self { diagonal: Triple(a, b, c), across: Triple(yz, xz, xy) } = self;
        [xz, xy, (a - c) * a.constant(SQRT_3), yz, b + b - (a + c)]
    }

    /// Adds the derivatives of axis·w by G.
    #[inline(always)]
    fn add_turned(self, x: Self, axis: Triple<S, T>) -> Self {
        let across = self.across.add_cross(x.across, axis).add_products(axis, x.diagonal);
        Self { diagonal: self.diagonal.sub_products(axis, x.across), across }
    }
}

impl Formula for Turned {
    const DEGREES: &[[usize; 3]] = &[[2, 0, 2], [2, 1, 2]];
    const WIDTHS: &[usize] = &[32];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Messages<S, T>) -> PerPath<Components<S, T>> {
        let none = Triple::splat(simd, [T::zero(); 3]);
        let (mut copy, mut turned) = (none.components(), Differences { diagonal: none, across: none });
        for message in messages.clone() {
            add_scaled(&mut copy, message.radial(0), message.input());
        }
        for message in messages {
            let radial = message.radial(1);
            let axis = (message.direction() * radial).settled();
            turned = turned.add_turned(Differences::new(message.input()), axis);
        }
        [copy, turned.components(), none.components(), none.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(n: Triple<S, T>, sent: &mut Sent<S, T, Self>) {
        let (x, turned) = (Differences::new(sent.input()), Differences::new(sent.given(1)));
        let w = turned.across.cross(x.across).add_products(x.diagonal, turned.across);
        let w = w.sub_products(x.across, turned.diagonal);
        let radial = sent.radial(1, n.dot(w));
        sent.sums.by_direction = sent.sums.by_direction.add_scaled(radial, w).settled();
        // Swapping X and G changes the sign of w.
        let (none, across) = (Triple::new([n.0.constant(0.0); 5]), Differences::new(sent.given(1)).across);
        let opposite = Differences { diagonal: none, across: none };
        let opposite = opposite.add_turned(Differences { across, ..turned }, n * radial).components();

        let radial = sent.radial(0, overlap(sent.input(), sent.given(0)));
        let (mut by_input, copy) = (sent.by_input(), sent.given(0));
        for m in 0..5 {
            by_input[m] = radial.mul_add(copy[m], by_input[m] - opposite[m]);
        }
        sent.set_by_input(by_input);
    }
}
