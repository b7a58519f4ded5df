//! What is trained on, and what is held back.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use super::Sample;
use crate::settings::Settings;
use crate::{Console, Error, Result, Stream};

const VALIDATION_FRACTION: f64 = 0.1;

/// The samples of a run.
#[derive(Debug, Default)]
#[allow(missing_docs)]
pub struct Sets {
    pub train: Vec<Sample>,
    pub validation: Vec<Sample>,
    pub test: Vec<Sample>,
    /// They give reference energies, and are in no other set.
    pub isolated: Vec<Sample>,
}

impl Sets {
    /// From the samples of the files for training, validation and test. What has no file is drawn from the first.
    pub fn new(mut files: [Vec<Sample>; 3], settings: &Settings, console: &mut dyn Console) -> Result<Self> {
        let isolated = files.iter_mut().flat_map(|all| all.extract_if(.., |sample| sample.is_isolated)).collect();
        let ([pool, validation, test], data) = (files, &settings.data);
        let order = Stream::Split.shuffled(settings.seed, 0, pool.len());
        let mut places: Vec<_> = order.into_iter().zip(pool).collect();
        places.sort_by_key(|(place, _)| *place);
        places.truncate(data.limit.unwrap_or(usize::MAX));

        let count =
            |fraction: f64| if fraction > 0.0 { ((fraction * places.len() as f64).round() as usize).max(1) } else { 0 };
        let default = if data.validation.is_empty() { VALIDATION_FRACTION } else { 0.0 };
        let mut wanted = [data.validation_fraction.unwrap_or(default), data.test_fraction.unwrap_or(0.0)].map(count);
        let (mut sets, mut seen) = (Self { train: Vec::new(), validation, test, isolated }, BTreeSet::new());
        for (_, sample) in places {
            // The first frame of each element is trained on, or the model would never meet a rare one.
            let is_new = sample.structure.numbers().iter().filter(|&&number| seen.insert(number)).count() > 0;
            match wanted.iter().position(|&left| left > 0).filter(|_| !is_new) {
                Some(set) => {
                    wanted[set] -= 1;
                    [&mut sets.validation, &mut sets.test][set].push(sample);
                }
                None => sets.train.push(sample),
            }
        }
        if sets.train.is_empty() {
            return Err(Error::Data("there is nothing to train on but isolated atoms".to_owned()));
        }
        for all in [&mut sets.train, &mut sets.validation, &mut sets.test] {
            all.sort_by_key(|sample| sample.frame);
        }
        let [train, validation, test, isolated] =
            [&sets.train, &sets.validation, &sets.test, &sets.isolated].map(Vec::len);
        console.say(&format!(
            "frames: {train} to train on, {validation} to validate, {test} to test, {isolated} of isolated atoms"
        ));
        let key = |sample: &Sample| {
            Vec::from_iter(
                sample
                    .structure
                    .positions()
                    .iter()
                    .chain(sample.structure.cell().vectors())
                    .flatten()
                    .map(|x| x.to_bits())
                    .chain(sample.structure.numbers().iter().map(|&number| number.into())),
            )
        };
        let hasher = RandomState::new();
        let trained: BTreeSet<u64> = sets.train.iter().map(|sample| hasher.hash_one(key(sample))).collect();
        let held_back = sets.validation.iter().chain(&sets.test);
        if let repeated @ 1.. = held_back.filter(|sample| trained.contains(&hasher.hash_one(key(sample)))).count() {
            console.warn(&format!(
                "{repeated} frames to validate or test on are also trained on, so their errors flatter the model"
            ));
        }
        if validation == 0 {
            console.warn(
                "there is no frame to validate on, so the training set stands in, and its errors flatter the model",
            );
        }
        Ok(sets)
    }

    /// Those that choose the best model.
    pub fn validating(&self) -> &[Sample] {
        if self.validation.is_empty() { &self.train } else { &self.validation }
    }

    /// All that a model is asked about.
    pub fn evaluated(&self) -> impl Iterator<Item = &Sample> + Clone {
        self.train.iter().chain(&self.validation).chain(&self.test)
    }
}
