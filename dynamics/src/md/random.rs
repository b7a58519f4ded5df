//! Normal deviates that are the same in every release: ChaCha20, through the transform of Box and Muller.

use std::f64::consts::TAU;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

/// A seeded stream of random numbers.
#[derive(Debug, Clone)]
pub struct Random {
    seed: u64,
    generator: ChaCha20Rng,
}

/// A run that goes on from another's end with the same seed must not meet the same noise, which would draw it onto the
/// same path. So the first positions are part of the key. They count to about 1e-3 Å, on a grid that round numbers
/// miss, so that a file's rounding or another processor's seldom matters.
pub fn keyed(seed: u64, positions: &[f64]) -> u64 {
    let places = positions.iter().map(|x| libm::round(x * (160.0 * TAU)) as i64 as u64);
    seed ^ places.fold(0, |digest, place| (digest ^ place).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29))
}

impl Random {
    /// The key is the seed, little-endian and padded with zeros, and the nonce is the stream. `words` of 32 bits have
    /// been used.
    pub fn new(seed: u64, stream: u64, words: u64) -> Self {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_le_bytes());
        let mut generator = ChaCha20Rng::from_seed(key);
        generator.set_stream(stream);
        generator.set_word_pos(words.into());
        Self { seed, generator }
    }

    /// What [`new`](Self::new) takes to go on from here.
    pub fn place(&self) -> [u64; 3] {
        [self.seed, self.generator.get_stream(), self.generator.get_word_pos() as u64]
    }

    /// They are made in pairs, and one that is left over is dropped.
    pub fn normals(&mut self) -> impl Iterator<Item = f64> {
        std::iter::repeat_with(|| {
            let radius = (-2.0 * libm::log(1.0 - self.uniform())).sqrt();
            let (sin, cos) = libm::sincos(TAU * self.uniform());
            [radius * cos, radius * sin]
        })
        .flatten()
    }

    /// In [0, 1).
    pub fn uniform(&mut self) -> f64 {
        (self.generator.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }
}
