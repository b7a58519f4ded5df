//! The paths from a feature c of degree 2 to degrees up to 2. X is its matrix, n is the direction, and [a b] is the
//! part of degree 2 of a ⊗ b.

use pulp::Simd;

use super::cartesian::{Components, SQRT_3, Symmetric, Triple, add_outer, add_scaled, overlap};
use super::{Formula, Gradients, Message, PerPath};
use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// With p = X n: p, n·p, n × p and [p n] − ⅔ c.
pub(super) struct Contracted;

impl Formula for Contracted {
    const DEGREES: &[[usize; 3]] = &[[2, 1, 1], [2, 2, 0], [2, 2, 1], [2, 2, 2]];

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Iterator<Item = Message<S, T>>) -> PerPath<Components<S, T>> {
        let (zero, none) = (Vector::zero(simd), Triple::splat(simd, [T::zero(); 3]));
        let (mut image, mut dot, mut cross) = (none, zero, none);
        let (mut outer, mut whole) = (Symmetric { diagonal: none, across: none }, [zero; 5]);
        for Message { direction: n, input, radial } in messages {
            let p = Symmetric::new(input).image(n);
            image = image.add_scaled(radial[0], p);
            dot = n.dot(p).mul_add(radial[1], dot);
            cross = cross.add_scaled(radial[2], n.cross(p));
            outer = outer.add_outer(p * radial[3], n);
            add_scaled(&mut whole, radial[3], input);
        }
        let mut last = outer.components();
        add_scaled(&mut last, zero.constant(-2.0 / 3.0), whole);
        [image.components(), [dot, zero, zero, zero, zero], cross.components(), last]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(
        Message { direction: n, input, radial }: Message<S, T>,
        g: PerPath<Components<S, T>>,
        sums: &mut Gradients<S, T>,
    ) -> PerPath<Vector<S, T>> {
        let (x, two_thirds) = (Symmetric::new(input), n.0.constant(2.0 / 3.0));
        let (image, dot, cross, outer) = (Triple::new(g[0]), g[1][0], Triple::new(g[2]), Symmetric::new(g[3]));
        let (p, cross_n, outer_n, by_dot) = (x.image(n), cross.cross(n), outer.image(n), radial[1] * dot);
        let by_p =
            (image * radial[0]).add_scaled(by_dot, n).add_scaled(radial[2], cross_n).add_scaled(radial[3], outer_n);
        let by_n = sums.direction.add_cross(p * radial[2], cross).add_scaled(by_dot, p);
        sums.direction = by_n.add_scaled(radial[3], outer.image(p)).add_image(x, by_p);
        add_scaled(&mut sums.input, -(radial[3] * two_thirds), g[3]);
        sums.input = add_outer(sums.input, by_p, n);
        [p.dot(image), n.dot(p) * dot, p.dot(cross_n), two_thirds.neg_mul_add(overlap(input, g[3]), p.dot(outer_n))]
    }
}

/// c, and how c changes as it turns about n. Only models without parity have the second beside the first.
///
/// The overlap of the second with a matrix G is n·w, where w is the axial vector of XG − GX.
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

    #[inline(always)]
    fn forward<S: Simd, T: Real>(simd: S, messages: impl Iterator<Item = Message<S, T>>) -> PerPath<Components<S, T>> {
        let none = Triple::splat(simd, [T::zero(); 3]);
        let (mut copy, mut turned) = (none.components(), Differences { diagonal: none, across: none });
        for Message { direction: n, input, radial } in messages {
            add_scaled(&mut copy, radial[0], input);
            turned = turned.add_turned(Differences::new(input), n * radial[1]);
        }
        [copy, turned.components(), none.components(), none.components()]
    }

    #[inline(always)]
    fn backward<S: Simd, T: Real>(
        Message { direction: n, input, radial }: Message<S, T>,
        g: PerPath<Components<S, T>>,
        sums: &mut Gradients<S, T>,
    ) -> PerPath<Vector<S, T>> {
        let (x, turned, zero) = (Differences::new(input), Differences::new(g[1]), n.0.constant(0.0));
        let w = turned
            .across
            .cross(x.across)
            .add_products(x.diagonal, turned.across)
            .sub_products(x.across, turned.diagonal);
        sums.direction = sums.direction.add_scaled(radial[1], w);
        // Swapping X and G changes the sign of w.
        let none = Triple(zero, zero, zero);
        let opposite = Differences { diagonal: none, across: none }.add_turned(turned, n * radial[1]).components();
        for m in 0..5 {
            sums.input[m] = radial[0].mul_add(g[0][m], sums.input[m] - opposite[m]);
        }
        [overlap(input, g[0]), n.dot(w), zero, zero]
    }
}
