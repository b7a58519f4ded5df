//! FIRE: Bitzek, Koskinen, Gähler, Moseler and Gumbsch, Phys. Rev. Lett. 97, 170201 (2006), with ASE's constants.

use super::arrays::{accumulate, dot, rescale, scaled};

const FIRST_TIMESTEP: f64 = 0.1;
const LONGEST_TIMESTEP: f64 = 1.0;
const FIRST_MIXING: f64 = 0.1;

/// It speeds up after more than this many steps downhill.
const DELAY: u64 = 5;

#[derive(Debug)]
pub struct Fire {
    /// Absent before the first step.
    pub velocity: Option<Vec<f64>>,
    pub timestep: f64,
    /// How far each step turns the velocity towards the force.
    pub mixing: f64,
    /// Steps since the last stop.
    pub downhill: u64,
}

impl Default for Fire {
    fn default() -> Self {
        Self { velocity: None, timestep: FIRST_TIMESTEP, mixing: FIRST_MIXING, downhill: 0 }
    }
}

impl Fire {
    pub fn step(&mut self, forces: &[f64]) -> Vec<f64> {
        match &mut self.velocity {
            Some(velocity) if dot(velocity, forces) > 0.0 => {
                let turn = self.mixing * dot(velocity, velocity).sqrt() / dot(forces, forces).sqrt();
                rescale(velocity, 1.0 - self.mixing);
                accumulate(velocity, turn, forces);
                if self.downhill > DELAY {
                    self.timestep = (self.timestep * 1.1).min(LONGEST_TIMESTEP);
                    self.mixing *= 0.99;
                }
                self.downhill = self.downhill.saturating_add(1);
            }
            Some(velocity) => {
                velocity.fill(0.0);
                (self.timestep, self.mixing, self.downhill) = (self.timestep * 0.5, FIRST_MIXING, 0);
            }
            None => {}
        }
        let velocity = self.velocity.get_or_insert_with(|| vec![0.0; forces.len()]);
        accumulate(velocity, self.timestep, forces);
        scaled(velocity, self.timestep)
    }
}
