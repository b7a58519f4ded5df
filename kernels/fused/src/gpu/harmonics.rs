//! Real spherical harmonics, as in [`mlipd_so3::harmonics`], with their derivative along one tangent.

use cubecl::prelude::*;

use super::batch::{constant, zeros};
use mlipd_so3::harmonics::recurrence;

/// `[l² + l + m][value, derivative]` for a unit `direction`. The compiler drops the derivatives if nothing reads them.
#[cube]
pub(super) fn evaluate<F: Float>(direction: &Array<F>, tangent: &Array<F>, #[comptime] degree: usize) -> Array<F> {
    let mut output = Array::<F>::new(comptime![2 * (degree + 1).pow(2)]);
    let (x, y, z) = (direction[0], direction[1], direction[2]);
    let (dx, dy, dz) = (tangent[0], tangent[1], tangent[2]);
    // The real and the imaginary part of (z + ix)^m, and then their derivatives.
    let mut power = zeros::<F>(4usize);
    power[0] = F::new(1.0);
    #[unroll]
    for m in 0..comptime![degree + 1] {
        let (cosine, sine, d_cosine, d_sine) = (power[0], power[1], power[2], power[3]);
        // Q of this degree and of the one before, and then their derivatives.
        let mut legendre = zeros::<F>(4usize);
        legendre[0] = constant::<F>(comptime![recurrence(m, m).0]);
        #[unroll]
        for l in m..comptime![degree + 1] {
            if comptime![l > m] {
                let a = constant::<F>(comptime![recurrence(l, m).0]);
                let b = constant::<F>(comptime![recurrence(l, m).1]);
                let (q, dq) = (legendre[0], legendre[2]);
                legendre[0] = a * y * q - b * legendre[1];
                legendre[2] = a * (y * dq + dy * q) - b * legendre[3];
                legendre[1] = q;
                legendre[3] = dq;
            }
            let (q, dq) = (legendre[0], legendre[2]);
            output[comptime![2 * (l * l + l - m)]] = q * sine;
            output[comptime![2 * (l * l + l - m) + 1]] = q * d_sine + dq * sine;
            output[comptime![2 * (l * l + l + m)]] = q * cosine;
            output[comptime![2 * (l * l + l + m) + 1]] = q * d_cosine + dq * cosine;
        }
        power[0] = z * cosine - x * sine;
        power[1] = z * sine + x * cosine;
        power[2] = z * d_cosine + dz * cosine - x * d_sine - dx * sine;
        power[3] = z * d_sine + dz * sine + x * d_cosine + dx * cosine;
    }
    output
}
