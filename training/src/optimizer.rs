//! AdamW (Loshchilov and Hutter, ICLR 2019) as PyTorch has it, with clipping and a moving average of the weights.

use rayon::prelude::*;

use crate::settings;

const EPSILON: f64 = 1e-8;

/// So many weights are one thread's task.
const CHUNK: usize = 1 << 14;

/// What is kept of one weight: itself, its average, the gradient's two moments, and the highest second moment so far.
pub(crate) type Slot = [f64; 5];

pub(crate) const WEIGHT: usize = 0;
pub(crate) const AVERAGE: usize = 1;

/// One update.
pub(crate) struct Step<'a> {
    pub settings: &'a settings::Optimizer,
    /// From 1.
    pub number: u64,
    pub learning_rate: f64,
    /// The weights from here on do not decay.
    pub decaying: usize,
}

pub(crate) fn slot(weight: f64) -> Slot {
    [weight, weight, 0.0, 0.0, 0.0]
}

impl Step<'_> {
    /// Does nothing and returns false if the gradient is not finite.
    pub fn apply(&self, slots: &mut [Slot], gradient: &[f64]) -> bool {
        let (&settings::Optimizer { betas, weight_decay, amsgrad, clip, average, .. }, number) =
            (self.settings, self.number as f64);
        let squares = gradient.par_chunks(CHUNK).map(|part| part.iter().map(|x| x * x).sum::<f64>());
        let norm = Vec::from_par_iter(squares).iter().sum::<f64>().sqrt();
        if !norm.is_finite() {
            return false;
        }
        let clipped = clip.map_or(1.0, |clip| (clip / (norm + 1e-6)).min(1.0));
        let (size, correction) =
            (self.learning_rate / (1.0 - betas[0].powf(number)), (1.0 - betas[1].powf(number)).recip());
        // A young average would otherwise be mostly the first weights.
        let kept = average.min((1.0 + number) / (10.0 + number));
        slots.par_chunks_mut(CHUNK).zip(gradient.par_chunks(CHUNK)).enumerate().for_each(
            |(chunk, (slots, gradient))| {
                for (index, ([weight, average, first, second, peak], slope)) in
                    slots.iter_mut().zip(gradient).enumerate()
                {
                    let slope = clipped * slope;
                    *first += (1.0 - betas[0]) * (slope - *first);
                    *second += (1.0 - betas[1]) * (slope * slope - *second);
                    *peak = if amsgrad { peak.max(*second) } else { *second };
                    let decay =
                        if chunk * CHUNK + index < self.decaying { self.learning_rate * weight_decay } else { 0.0 };
                    *weight -= decay * *weight + size * *first / ((*peak * correction).sqrt() + EPSILON);
                    *average = *weight + kept * (*average - *weight);
                }
            },
        );
        true
    }
}
