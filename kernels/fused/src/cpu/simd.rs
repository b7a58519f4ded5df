//! Choosing an instruction set at run time, and the vector type that kernels are written in.
#![allow(unsafe_code)]

use std::fmt;
use std::ops::{Add, Mul, Neg, Sub};
use std::str::FromStr;

use pulp::{Simd, WithSimd};

use super::Real;

/// An instruction set that this processor has, or the plain reference loops.
#[derive(Debug, Clone, Copy)]
pub struct InstructionSet(Token);

#[derive(Debug, Clone, Copy)]
enum Token {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Plain,
}

impl InstructionSet {
    /// The reference loops, which run anywhere.
    pub const PLAIN: Self = Self(Token::Plain);

    /// All that this processor has, the fastest first.
    pub fn available() -> Vec<Self> {
        let tokens = [
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V4::try_new().map(Token::Avx512),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Token::Avx2),
            #[cfg(target_arch = "aarch64")]
            pulp::aarch64::Neon::try_new().map(Token::Neon),
            Some(Token::Plain),
        ];
        tokens.into_iter().flatten().map(Self).collect()
    }

    /// The fastest that this processor has.
    pub fn best() -> Self {
        Self::available()[0]
    }

    /// The numbers in one of its vectors.
    pub fn lanes<T: Real>(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Token::Avx512(_) => Vector::<pulp::x86::V4, T>::LANES,
            #[cfg(target_arch = "x86_64")]
            Token::Avx2(_) => Vector::<pulp::x86::V3, T>::LANES,
            #[cfg(target_arch = "aarch64")]
            Token::Neon(_) => Vector::<pulp::aarch64::Neon, T>::LANES,
            Token::Plain => 1,
        }
    }

    /// Runs a kernel, compiled for this instruction set.
    pub fn run(self, kernel: impl Kernel) {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Token::Avx512(simd) => Simd::vectorize(simd, Vectorised(kernel)),
            #[cfg(target_arch = "x86_64")]
            Token::Avx2(simd) => Simd::vectorize(simd, Vectorised(kernel)),
            #[cfg(target_arch = "aarch64")]
            Token::Neon(simd) => Simd::vectorize(simd, Vectorised(kernel)),
            Token::Plain => kernel.plain(),
        }
    }
}

impl fmt::Display for InstructionSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            #[cfg(target_arch = "x86_64")]
            Token::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Token::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Token::Neon(_) => "neon",
            Token::Plain => "plain",
        })
    }
}

impl FromStr for InstructionSet {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let available = Self::available();
        let names: Vec<String> = available.iter().map(Self::to_string).collect();
        let index = names.iter().position(|known| known == name);
        index.map(|index| available[index]).ok_or_else(|| format!("this processor has {}", names.join(", ")))
    }
}

/// One call of a kernel, with its arguments.
pub trait Kernel: Sized {
    /// It and all that it calls must be `#[inline(always)]`, to be compiled for the instruction set.
    fn simd<S: Simd>(self, simd: S);
    /// The reference.
    fn plain(self);
}

/// A plain loop that the compiler vectorises. The closure must be `#[inline(always)]`.
pub struct Loop<F: FnMut()>(pub F);

impl<F: FnMut()> Kernel for Loop<F> {
    #[inline(always)]
    fn simd<S: Simd>(mut self, _: S) {
        self.0();
    }

    fn plain(mut self) {
        self.0();
    }
}

struct Vectorised<K>(K);

#[repr(align(64))]
struct Line {
    _byte: u8,
}

impl<K: Kernel> WithSimd for Vectorised<K> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // Without a local that needs it, the compiler leaves the stack aligned to 16 bytes. Spilled registers then
        // straddle cache lines, and at some addresses of the stack a kernel takes twice its time.
        std::hint::black_box(&mut Line { _byte: 0 });
        self.0.simd(simd);
    }
}

/// Asks for the cache line at any address.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
#[inline]
fn settle(mut register: std::arch::x86_64::__m256) -> std::arch::x86_64::__m256 {
    // SAFETY: it is empty.
    unsafe { std::arch::asm!("/* {} */", inout(ymm_reg) register, options(nostack, preserves_flags)) };
    register
}

/// One register of `T`.
#[derive(Clone, Copy)]
pub struct Vector<S: Simd, T: Real>(S, T::Vector<S>);

impl<S: Simd, T: Real> Vector<S, T> {
    /// The numbers in it.
    pub const LANES: usize = size_of::<T::Vector<S>>() / size_of::<T>();

    /// One number in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: T) -> Self {
        Self(simd, T::splat(simd, value))
    }

    /// Zero in every lane.
    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        Self::splat(simd, T::zero())
    }

    /// A number in every lane of a register like this one.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.0, T::from_f64(value))
    }

    /// # Safety
    /// `LANES` elements must be readable at `from`.
    #[inline(always)]
    pub unsafe fn load(simd: S, from: *const T) -> Self {
        // SAFETY: the caller vouches for the range, and any bits are a valid vector.
        Self(simd, unsafe { from.cast::<T::Vector<S>>().read_unaligned() })
    }

    /// # Safety
    /// `LANES` elements must be writable at `to`.
    #[inline(always)]
    pub unsafe fn store(self, to: *mut T) {
        // SAFETY: the caller vouches for the range.
        unsafe { to.cast::<T::Vector<S>>().write_unaligned(self.1) }
    }

    /// The start of a slice.
    #[inline(always)]
    pub fn read(simd: S, from: &[T]) -> Self {
        // SAFETY: the slice has just been cut to a vector's length.
        unsafe { Self::load(simd, from[..Self::LANES].as_ptr()) }
    }

    /// Replaces the start of a slice.
    #[inline(always)]
    pub fn write(self, to: &mut [T]) {
        // SAFETY: the slice has just been cut to a vector's length.
        unsafe { self.store(to[..Self::LANES].as_mut_ptr()) }
    }

    /// self × factor + addend, rounded once.
    #[inline(always)]
    pub fn mul_add(self, factor: Self, addend: Self) -> Self {
        Self(self.0, T::fused(self.0, self.1, factor.1, addend.1))
    }

    /// addend − self × factor, rounded once.
    #[inline(always)]
    pub fn neg_mul_add(self, factor: Self, addend: Self) -> Self {
        Self(self.0, T::fused_minus(self.0, self.1, factor.1, addend.1))
    }

    /// self × factor, added to a sum that may have no terms yet.
    #[inline(always)]
    pub fn add_product_to(self, factor: Self, sum: Option<Self>) -> Self {
        match sum {
            Some(sum) => self.mul_add(factor, sum),
            None => self * factor,
        }
    }

    /// A function of each lane. It must be `#[inline(always)]` and have no call, for the compiler to vectorise it.
    #[inline(always)]
    pub fn map(mut self, function: impl Fn(T) -> T) -> Self {
        for lane in bytemuck::cast_slice_mut(std::slice::from_mut(&mut self.1)) {
            *lane = function(*lane);
        }
        self
    }

    /// The same vector, which the compiler must have computed by here, and after which it reads memory anew.
    ///
    /// Left alone, it starts all of a long formula's chains at once, and spills them. This takes no instruction, and
    /// does nothing where there are registers enough.
    #[inline(always)]
    pub fn settled(self) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Ok(register) = bytemuck::try_cast(self.1) {
            // SAFETY: only AVX2's vectors have this size, and holding one proves that the processor has it.
            return Self(self.0, bytemuck::cast(unsafe { settle(register) }));
        }
        self
    }

    /// The sum of the lanes.
    #[inline(always)]
    pub fn sum(self) -> T {
        T::total(self.0, self.1)
    }
}

impl<S: Simd, T: Real> Add for Vector<S, T> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0, T::plus(self.0, self.1, other.1))
    }
}

impl<S: Simd, T: Real> Sub for Vector<S, T> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0, T::minus(self.0, self.1, other.1))
    }
}

impl<S: Simd, T: Real> Neg for Vector<S, T> {
    type Output = Self;

    /// The compiler folds this into a multiply-add.
    #[inline(always)]
    fn neg(self) -> Self {
        self.constant(-0.0) - self
    }
}

impl<S: Simd, T: Real> Mul for Vector<S, T> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self(self.0, T::times(self.0, self.1, other.1))
    }
}
