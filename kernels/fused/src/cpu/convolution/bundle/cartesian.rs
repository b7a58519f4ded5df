//! Features of degree 1 and 2 as vectors and symmetric matrices, with a register of channels in each entry.

use std::ops::Mul;

use pulp::Simd;

use crate::cpu::Real;
use crate::cpu::simd::Vector;

pub(super) const SQRT_3: f64 = 1.732_050_807_568_877_2;

/// The components of a feature of degree 2 or less. Those that it lacks are zero.
pub(super) type Components<S, T> = [Vector<S, T>; 5];

/// `sum + factor × components`
#[inline(always)]
pub(super) fn add_scaled<S: Simd, T: Real>(sum: &mut Components<S, T>, factor: Vector<S, T>, c: Components<S, T>) {
    for m in 0..5 {
        sum[m] = c[m].mul_add(factor, sum[m]);
    }
}

/// Adds to `c` the derivatives of a·M b by the components of M.
#[inline(always)]
pub(super) fn add_outer<S: Simd, T: Real>(c: Components<S, T>, a: Triple<S, T>, b: Triple<S, T>) -> Components<S, T> {
    let (Triple(yz, xz, xy), k) = (Triple(c[3], c[0], c[1]).add_pairs(a, b), b * a.0.constant(1.0 / SQRT_3));
    let axial = a.2.neg_mul_add(k.2, a.0.neg_mul_add(k.0, a.1.mul_add(k.1 + k.1, c[2])));
    [xz, xy, axial, yz, a.0.neg_mul_add(b.0, a.2.mul_add(b.2, c[4]))]
}

#[inline(always)]
pub(super) fn overlap<S: Simd, T: Real>(a: Components<S, T>, b: Components<S, T>) -> Vector<S, T> {
    a[4].mul_add(b[4], a[3].mul_add(b[3], Triple::new(a).dot(Triple::new(b))))
}

/// See [`Vector::settled`].
#[inline(always)]
pub(super) fn settled<S: Simd, T: Real>([a, b, c, d, e]: Components<S, T>) -> Components<S, T> {
    [a.settled(), b.settled(), c.settled(), d.settled(), e.settled()]
}

/// x, y and z, which are also the components of degree 1.
#[derive(Clone, Copy)]
pub(super) struct Triple<S: Simd, T: Real>(pub Vector<S, T>, pub Vector<S, T>, pub Vector<S, T>);

impl<S: Simd, T: Real> Triple<S, T> {
    #[inline(always)]
    pub fn new(components: Components<S, T>) -> Self {
        Self(components[0], components[1], components[2])
    }

    #[inline(always)]
    pub fn splat(simd: S, [x, y, z]: [T; 3]) -> Self {
        Self(Vector::splat(simd, x), Vector::splat(simd, y), Vector::splat(simd, z))
    }

    #[inline(always)]
    pub fn components(self) -> Components<S, T> {
        [self.0, self.1, self.2, self.0.constant(0.0), self.0.constant(0.0)]
    }

    #[inline(always)]
    pub fn dot(self, b: Self) -> Vector<S, T> {
        self.2.mul_add(b.2, self.1.mul_add(b.1, self.0 * b.0))
    }

    #[inline(always)]
    pub fn cross(self, b: Self) -> Self {
        Self(
            self.2.neg_mul_add(b.1, self.1 * b.2),
            self.0.neg_mul_add(b.2, self.2 * b.0),
            self.1.neg_mul_add(b.0, self.0 * b.1),
        )
    }

    /// `self + factor a`
    #[inline(always)]
    pub fn add_scaled(self, factor: Vector<S, T>, a: Self) -> Self {
        self.add_products(Self(factor, factor, factor), a)
    }

    /// `self + a b`, entry by entry.
    #[inline(always)]
    pub fn add_products(self, a: Self, b: Self) -> Self {
        Self(a.0.mul_add(b.0, self.0), a.1.mul_add(b.1, self.1), a.2.mul_add(b.2, self.2))
    }

    /// `self − a b`, entry by entry.
    #[inline(always)]
    pub fn sub_products(self, a: Self, b: Self) -> Self {
        Self(a.0.neg_mul_add(b.0, self.0), a.1.neg_mul_add(b.1, self.1), a.2.neg_mul_add(b.2, self.2))
    }

    /// `self + a × b`
    #[inline(always)]
    pub fn add_cross(self, a: Self, b: Self) -> Self {
        self.add_products(a.next(), b.next().next()).sub_products(a.next().next(), b.next())
    }

    /// `self + M v`
    #[inline(always)]
    pub fn add_image(self, matrix: Symmetric<S, T>, v: Self) -> Self {
        self.add_products(matrix.diagonal, v).add_pairs(matrix.across, v)
    }

    /// Adds (aᵧb_z + a_zbᵧ, a_zbₓ + aₓb_z, aₓbᵧ + aᵧbₓ).
    #[inline(always)]
    fn add_pairs(self, a: Self, b: Self) -> Self {
        self.add_products(a.next(), b.next().next()).add_products(a.next().next(), b.next())
    }

    /// See [`Vector::settled`].
    #[inline(always)]
    pub fn settled(self) -> Self {
        Self(self.0.settled(), self.1.settled(), self.2.settled())
    }

    /// (y, z, x)
    #[inline(always)]
    pub fn next(self) -> Self {
        Self(self.1, self.2, self.0)
    }
}

/// Entry by entry.
impl<S: Simd, T: Real> Mul for Triple<S, T> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, b: Self) -> Self {
        Self(self.0 * b.0, self.1 * b.1, self.2 * b.2)
    }
}

impl<S: Simd, T: Real> Mul<Vector<S, T>> for Triple<S, T> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: Vector<S, T>) -> Self {
        self * Self(factor, factor, factor)
    }
}

/// A symmetric matrix, or the derivatives of something by the six entries of one.
#[derive(Clone, Copy)]
pub(super) struct Symmetric<S: Simd, T: Real> {
    /// xx, yy and zz
    pub diagonal: Triple<S, T>,
    /// yz, xz and xy
    pub across: Triple<S, T>,
}

impl<S: Simd, T: Real> Symmetric<S, T> {
    /// The traceless M(c) for which n·M n is a multiple of c·Y₂(n). The trace of M(c) M(d) is 2 c·d.
    #[inline(always)]
    pub fn new(c: Components<S, T>) -> Self {
        let scale = c[2].constant(1.0 / SQRT_3);
        let (minus_xx, zz) = (c[2].mul_add(scale, c[4]), c[2].neg_mul_add(scale, c[4]));
        Self { diagonal: Triple(-minus_xx, minus_xx - zz, zz), across: Triple(c[3], c[0], c[1]) }
    }

    /// Turns derivatives by the entries of M(c) into those by c.
    #[inline(always)]
    pub fn components(self) -> Components<S, T> {
        let Self { diagonal: Triple(xx, yy, zz), across: Triple(yz, xz, xy) } = self;
        [xz, xy, (yy + yy - (xx + zz)) * yy.constant(1.0 / SQRT_3), yz, zz - xx]
    }

    /// Adds the derivatives of a·M b.
    #[inline(always)]
    pub fn add_outer(self, a: Triple<S, T>, b: Triple<S, T>) -> Self {
        Self { diagonal: self.diagonal.add_products(a, b), across: self.across.add_pairs(a, b) }
    }

    /// M v
    #[inline(always)]
    pub fn image(self, v: Triple<S, T>) -> Triple<S, T> {
        (self.diagonal * v).add_pairs(self.across, v)
    }
}
