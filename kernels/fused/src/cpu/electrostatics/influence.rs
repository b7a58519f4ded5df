//! From the waves of a density to those of its smooth potential: G(k) = 4π exp(−k² / 4α²) / (V k²), and G(0) = 0.

use std::f64::consts::PI;

use num_complex::Complex64;

use super::VOIGT;
use crate::cpu::InstructionSet;
use crate::cpu::exponential::decay;
use crate::cpu::simd::Loop;

/// The waves whose factors are computed at once.
const RUN: usize = 64;

/// G, or its derivative by a strain.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Influence {
    pub alpha: f64,
    pub volume: f64,
    /// The component of that strain, in Voigt's order.
    pub strain: Option<usize>,
}

/// The wave vectors origin + index × step.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Line<'a> {
    pub origin: [f64; 3],
    pub step: [f64; 3],
    pub indices: &'a [f64],
    /// A further factor for each of them.
    pub weights: &'a [f64],
    /// And one for all.
    pub weight: f64,
}

impl Influence {
    /// Multiplies the amplitudes S by their factors. Returns the derivatives of ½ Σ weights × G |S|² by the strains.
    pub fn apply(&self, isa: InstructionSet, line: Line, amplitudes: &mut [Complex64]) -> [f64; 6] {
        let Line { origin, step, indices, weights, weight } = line;
        assert!(indices.len() == amplitudes.len() && weights.len() == amplitudes.len());
        let (width, scale) = (0.25 / (self.alpha * self.alpha), 4.0 * PI * weight / self.volume);
        // dG/dε is G (rate × k k − 1). Along a line, that needs only the sum of the energy and three moments.
        let (mut energy, mut moments) = (0.0, [0.0; 3]);
        isa.run(Loop(
            #[inline(always)]
            || {
                let (mut factors, mut rates, mut sums) = ([0.0; RUN], [0.0; RUN], [0.0; 4]);
                let runs = indices.chunks(RUN).zip(weights.chunks(RUN)).zip(amplitudes.chunks_mut(RUN));
                for ((indices, weights), amplitudes) in runs {
                    for (((t, weight), factor), rate) in indices.iter().zip(weights).zip(&mut factors).zip(&mut rates) {
                        let k = [origin[0] + t * step[0], origin[1] + t * step[1], origin[2] + t * step[2]];
                        let square = k[0] * k[0] + k[1] * k[1] + k[2] * k[2];
                        let inverse = if square > 0.0 { 1.0 / square } else { 0.0 };
                        (*factor, *rate) = (scale * weight * inverse * decay(-width * square), 2.0 * (inverse + width));
                    }
                    for (((t, amplitude), &factor), rate) in indices.iter().zip(amplitudes).zip(&factors).zip(&rates) {
                        let own = 0.5 * factor * amplitude.norm_sqr();
                        let moment = own * rate;
                        sums = [sums[0] + own, sums[1] + moment, sums[2] + moment * t, sums[3] + moment * t * t];
                        *amplitude *= match self.strain {
                            None => factor,
                            Some(strain) => {
                                let [a, b] = VOIGT[strain];
                                let product = (origin[a] + t * step[a]) * (origin[b] + t * step[b]);
                                factor * (rate * product - f64::from(a == b))
                            }
                        };
                    }
                }
                (energy, moments) = (sums[0], [sums[1], sums[2], sums[3]]);
            },
        ));
        VOIGT.map(|[a, b]| {
            let mixed = origin[a] * step[b] + step[a] * origin[b];
            let products = moments[0] * origin[a] * origin[b] + moments[1] * mixed + moments[2] * step[a] * step[b];
            products - if a == b { energy } else { 0.0 }
        })
    }
}
