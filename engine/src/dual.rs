//! A number with its derivative, for the functions of a distance.

use std::ops::{Add, Div, Mul, Sub};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Dual {
    pub value: f64,
    pub slope: f64,
}

impl Dual {
    /// The variable that derivatives refer to.
    pub fn variable(value: f64) -> Self {
        Self { value, slope: 1.0 }
    }

    /// f(self), given f and f′ there.
    fn chain(self, value: f64, slope: f64) -> Self {
        Self { value, slope: slope * self.slope }
    }

    pub fn powf(self, power: f64) -> Self {
        let value = self.value.powf(power);
        self.chain(value, power * value / self.value)
    }

    pub fn exp(self) -> Self {
        let value = self.value.exp();
        self.chain(value, value)
    }

    pub fn sin(self) -> Self {
        self.chain(self.value.sin(), self.value.cos())
    }

    pub fn tanh(self) -> Self {
        let value = self.value.tanh();
        self.chain(value, 1.0 - value * value)
    }

    pub fn recip(self) -> Self {
        let value = self.value.recip();
        self.chain(value, -value * value)
    }
}

impl From<f64> for Dual {
    fn from(value: f64) -> Self {
        Self { value, slope: 0.0 }
    }
}

impl<R: Into<Dual>> Add<R> for Dual {
    type Output = Self;

    fn add(self, other: R) -> Self {
        let other = other.into();
        Self { value: self.value + other.value, slope: self.slope + other.slope }
    }
}

impl<R: Into<Dual>> Sub<R> for Dual {
    type Output = Self;

    fn sub(self, other: R) -> Self {
        self + other.into() * -1.0
    }
}

impl<R: Into<Dual>> Mul<R> for Dual {
    type Output = Self;

    fn mul(self, other: R) -> Self {
        let other = other.into();
        Self { value: self.value * other.value, slope: self.slope * other.value + self.value * other.slope }
    }
}

impl<R: Into<Dual>> Div<R> for Dual {
    type Output = Self;

    fn div(self, other: R) -> Self {
        Mul::mul(self, other.into().recip())
    }
}
