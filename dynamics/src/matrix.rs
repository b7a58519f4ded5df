//! 3 × 3 matrices, with the exponential, its derivative and the logarithm.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

use mlipd_atoms::vector::{Vector, add, combine, cross, determinant, dot, scale, subtract};

/// By rows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Matrix(pub [Vector; 3]);

impl Matrix {
    pub const ZERO: Self = Self([[0.0; 3]; 3]);
    pub const IDENTITY: Self = Self([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]);

    pub fn symmetric([xx, yy, zz, yz, xz, xy]: [f64; 6]) -> Self {
        Self([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    }

    pub fn outer(a: Vector, b: Vector) -> Self {
        Self(a.map(|x| scale(b, x)))
    }

    pub fn transpose(self) -> Self {
        Self(from_fn(|i| from_fn(|j| self.0[j][i])))
    }

    pub fn inverse(self) -> Self {
        let [a, b, c] = self.0;
        Self([cross(b, c), cross(c, a), cross(a, b)]).transpose() * (1.0 / determinant(&self.0))
    }

    /// Acts on a column.
    pub fn apply(&self, vector: Vector) -> Vector {
        self.0.map(|row| dot(row, vector))
    }

    pub fn trace(self) -> f64 {
        self.0[0][0] + self.0[1][1] + self.0[2][2]
    }

    /// Σ Aᵢⱼ Bᵢⱼ
    pub fn contract(self, other: Self) -> f64 {
        (0..3).map(|i| dot(self.0[i], other.0[i])).sum()
    }

    pub fn exp(self) -> Self {
        self.exp_along(Self::ZERO).0
    }

    /// The gradient with respect to this matrix of a function whose gradient with respect to its exponential is given.
    pub fn pull_back(self, gradient: Self) -> Self {
        self.transpose().exp_along(gradient).1
    }

    /// The exponential and its Fréchet derivative, by Taylor's series with scaling and squaring.
    fn exp_along(self, direction: Self) -> (Self, Self) {
        // Below a norm of 1/4, the terms beyond the thirteenth are lost in rounding.
        let halvings = (libm::frexp(self.contract(self).sqrt()).1 + 2).clamp(0, 64);
        let factor = libm::ldexp(1.0, -halvings);
        let (mut value, mut slope) = (Self::IDENTITY, Self::ZERO);
        for order in (1..=13).rev() {
            let weight = factor / f64::from(order);
            (value, slope) = (Self::IDENTITY + self * value * weight, (direction * value + self * slope) * weight);
        }
        for _ in 0..halvings {
            (value, slope) = (value * value, value * slope + slope * value);
        }
        (value, slope)
    }

    /// 2 artanh((A − 1)/(A + 1)), whose series converges while the eigenvalues have positive real parts.
    pub fn log(self) -> Option<Self> {
        let mut power = (self - Self::IDENTITY) * (self + Self::IDENTITY).inverse();
        let (square, mut sum) = (power * power, Self::ZERO);
        for order in (1..1000).step_by(2) {
            sum = sum + power * (2.0 / f64::from(order));
            power = power * square;
            if power.contract(power) < 1e-36 {
                return Some(sum);
            }
        }
        None
    }
}

impl Add for Matrix {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(from_fn(|i| add(self.0[i], other.0[i])))
    }
}

impl Sub for Matrix {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(from_fn(|i| subtract(self.0[i], other.0[i])))
    }
}

impl Mul for Matrix {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self(self.0.map(|row| combine(row, &other.0)))
    }
}

impl Mul<f64> for Matrix {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self(self.0.map(|row| scale(row, factor)))
    }
}
