//! The learning rate.

use std::f64::consts::PI;

use crate::settings::{ScheduleKind, Settings};

impl Settings {
    /// That of a step which takes the run from and to so many epochs, after so many cuts on plateaus.
    pub(crate) fn rate_at(&self, [from, to]: [f64; 2], cuts: usize) -> f64 {
        let (schedule, warmup) = (&self.schedule, self.schedule.warmup_epochs);
        let share = match schedule.kind {
            ScheduleKind::Constant => 1.0,
            ScheduleKind::Plateau => schedule.factor.powi(cuts as i32).max(schedule.floor),
            ScheduleKind::Cosine if from <= warmup => 1.0,
            ScheduleKind::Cosine => {
                let progress = (from - warmup) / (self.epochs as f64 - warmup);
                schedule.floor + (1.0 - schedule.floor) * (1.0 + (PI * progress).cos()) / 2.0
            }
        };
        self.learning_rate() * share * (to / warmup).min(1.0)
    }
}
