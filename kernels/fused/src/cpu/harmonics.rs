//! The [harmonics](mlipd_so3::harmonics) of unit vectors, and their derivatives along the sphere.

use super::Real;
use mlipd_so3::harmonics::recurrence;

/// Edges that are computed together, one a lane.
pub(super) const BLOCK: usize = 16;

/// One number for each edge of a block.
pub(super) type Lanes<T> = [T; BLOCK];

/// The harmonics up to a degree.
#[derive(Debug, Clone)]
pub struct Harmonics<T> {
    degree: usize,
    /// For each m, then each l ≥ m.
    recurrence: Vec<(T, T)>,
}

impl<T: Real> Harmonics<T> {
    /// All degrees from 0 to `degree`.
    pub fn new(degree: usize) -> Self {
        let constants = (0..=degree).flat_map(|m| (m..=degree).map(move |l| recurrence(l, m)));
        let recurrence = constants.map(|(a, b)| (T::from_f64(a), T::from_f64(b))).collect();
        Self { degree, recurrence }
    }

    /// (degree + 1)²
    pub(super) fn count(&self) -> usize {
        (self.degree + 1).pow(2)
    }

    /// Fills `output[(l² + l + m) × N + n]`. Part 0 of `direction[axis]` is the unit vector, and gives the
    /// values; each further part is a tangent, and gives the derivatives along it.
    #[inline(always)]
    pub(super) fn evaluate<const N: usize>(&self, direction: &[[Lanes<T>; N]; 3], output: &mut [Lanes<T>]) {
        let [x, y, z] = direction;
        let (output, _) = output.as_chunks_mut::<N>();
        let (mut cosine, mut sine) = (constant::<T, N>(T::one()), constant(T::zero()));
        let mut next = 0;
        for m in 0..=self.degree {
            let (mut previous, mut current) = (constant(T::zero()), constant(self.recurrence[next].0));
            for l in m..=self.degree {
                if l > m {
                    let (a, b) = self.recurrence[next];
                    (previous, current) = (current, combine(a, &product(y, &current), -b, &previous));
                }
                next += 1;
                output[l * l + l - m] = product(&current, &sine);
                output[l * l + l + m] = product(&current, &cosine);
            }
            (cosine, sine) = (
                combine(T::one(), &product(z, &cosine), -T::one(), &product(x, &sine)),
                combine(T::one(), &product(z, &sine), T::one(), &product(x, &cosine)),
            );
        }
    }
}

#[inline(always)]
fn constant<T: Real, const N: usize>(value: T) -> [Lanes<T>; N] {
    let mut result = [[T::zero(); BLOCK]; N];
    result[0] = [value; BLOCK];
    result
}

/// The product of two values with their derivatives.
#[inline(always)]
fn product<T: Real, const N: usize>(a: &[Lanes<T>; N], b: &[Lanes<T>; N]) -> [Lanes<T>; N] {
    let mut result = [[T::zero(); BLOCK]; N];
    for lane in 0..BLOCK {
        result[0][lane] = a[0][lane] * b[0][lane];
    }
    for n in 1..N {
        for lane in 0..BLOCK {
            result[n][lane] = a[0][lane] * b[n][lane] + a[n][lane] * b[0][lane];
        }
    }
    result
}

/// p a + q b
#[inline(always)]
fn combine<T: Real, const N: usize>(p: T, a: &[Lanes<T>; N], q: T, b: &[Lanes<T>; N]) -> [Lanes<T>; N] {
    let mut result = [[T::zero(); BLOCK]; N];
    for n in 0..N {
        for lane in 0..BLOCK {
            result[n][lane] = p * a[n][lane] + q * b[n][lane];
        }
    }
    result
}
