//! The training loop, one batch at a time.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use mlipd_atoms::{Output, Prediction, System};
use mlipd_engine::learning::Learner;
use mlipd_models::program::Kind;
use mlipd_models::{Definition, Model, Program};
use serde::{Deserialize, Serialize};

use crate::data::{self, Sample};
use crate::loss::{dot, per};
use crate::optimizer::{self, AVERAGE, Slot, Step, WEIGHT};
use crate::trainable::Trainable;
use crate::{Comparison, Console, Error, Metrics, Objective, Result, Setup, Stream, batches};

/// What an epoch has come to. Epoch 0 is the model before any step.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Record {
    pub epoch: usize,
    pub steps: u64,
    /// That its steps and its validation took.
    pub seconds: f64,
    /// Of its last step.
    pub learning_rate: Option<f64>,
    /// The mean over its batches, with the weights as they were then.
    pub train_loss: Option<f64>,
    /// With the averaged weights, as are the errors.
    pub validation_loss: f64,
    pub validation: Metrics,
}

/// How far a run has come. Its serde form is part of the checkpoint's format.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Progress {
    /// Its length is the epoch that is under way.
    pub history: Vec<Record>,
    pub steps: u64,
    /// The batches of this epoch that are done, the sum of their losses, and their time.
    pub batch: usize,
    pub loss: f64,
    pub seconds: f64,
    pub best_epoch: usize,
    /// The best epoch's terms of the validation loss, by which it is judged anew if the loss's weights change.
    pub best_terms: Vec<f64>,
    /// The epochs at which the learning rate was cut.
    pub cuts: Vec<usize>,
}

/// All that a checkpoint holds.
pub(crate) struct State {
    /// Its trained entries are written before each use.
    pub program: Arc<Program>,
    pub trainable: Trainable,
    pub progress: Progress,
    pub slots: Vec<Slot>,
    pub best: Vec<f64>,
}

/// A learner with its sums, once it has had a batch.
type Device = (Box<dyn Learner>, Vec<Vec<f64>>);

/// A model in training.
pub struct Run {
    pub(crate) setup: Setup,
    pub(crate) state: State,
    objective: Objective,
    /// Of each sample to train on.
    edges: Vec<usize>,
    /// An epoch, the order of its samples, and its batches.
    plan: (usize, Vec<usize>, Vec<Range<usize>>),
    learners: Vec<Device>,
    gradient: Vec<f64>,
}

impl Run {
    /// Checks the data against the model, and makes that ready. The learners share each batch.
    pub fn new(setup: Setup, learners: Vec<Box<dyn Learner>>, console: &mut dyn Console) -> Result<Self> {
        let (program, edges) = setup.prepare(console)?;
        let trainable = Trainable::new(&program, &data::elements(&setup.sets.train), &setup.settings)?;
        console.say(&format!("{}: {} weights to train", program.architecture, trainable.len()));
        let (objective, best) = (Objective::new(&setup.settings, &program), trainable.read(&program));
        let slots = best.iter().copied().map(optimizer::slot).collect();
        let state = State { program: Arc::new(program), trainable, progress: Progress::default(), slots, best };
        let learners = learners.into_iter().map(|learner| (learner, Vec::new())).collect();
        Ok(Self { setup, state, objective, edges, plan: Default::default(), learners, gradient: Vec::new() })
    }

    /// What it was made from.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// One for each epoch that has ended.
    pub fn history(&self) -> &[Record] {
        &self.state.progress.history
    }

    /// The batches done.
    pub fn steps(&self) -> u64 {
        self.state.progress.steps
    }

    /// The epoch with the least validation loss so far.
    pub fn best_epoch(&self) -> usize {
        self.state.progress.best_epoch
    }

    /// The epochs done, with the share of the one under way.
    pub fn epochs(&self) -> f64 {
        self.history().len().saturating_sub(1) as f64
            + self.state.progress.batch as f64 / self.plan.2.len().max(1) as f64
    }

    /// Whether it has done its epochs, or has run out of patience.
    pub fn is_finished(&self) -> bool {
        let (settings, next) = (&self.setup.settings, self.history().len());
        // Patience is not lost with a loss that is still to change.
        let since =
            self.objective.changes().filter(|&epoch| epoch <= settings.epochs).fold(self.best_epoch() + 1, usize::max);
        next > settings.epochs || settings.patience.is_some_and(|patience| next >= since.saturating_add(patience))
    }

    /// Takes a batch, or validates if an epoch has none left. After an error the run is as it was before that.
    pub fn step(&mut self) -> Result<Option<&Record>> {
        let (start, epoch, settings) = (Instant::now(), self.history().len(), &self.setup.settings);
        if self.plan.0 != epoch {
            let order = Stream::Epochs.shuffled(settings.seed, epoch, self.edges.len());
            let most = settings.batch.structures.unwrap_or(usize::MAX);
            let batches = batches::cut(order.iter().map(|&index| self.edges[index]), settings.batch.edges, most);
            self.plan = (epoch, order, batches);
        }
        let (Progress { batch, cuts, .. }, count) = (&self.state.progress, self.plan.2.len());
        let place = |batch: usize| epoch as f64 - 1.0 + batch as f64 / count as f64;
        let last = (*batch).min(count.saturating_sub(1));
        let rate = (epoch > 0).then(|| settings.rate_at([place(last), place(last + 1)], cuts.len()));
        match rate.filter(|_| *batch < count) {
            Some(rate) => self.learn(epoch, rate)?,
            None => return self.validate(epoch, rate, start).map(|()| self.history().last()),
        }
        self.state.progress.seconds += start.elapsed().as_secs_f64();
        Ok(None)
    }

    fn learn(&mut self, epoch: usize, learning_rate: f64) -> Result<()> {
        let (_, order, batches) = &self.plan;
        let indices = order[batches[self.state.progress.batch].clone()].to_vec();
        self.state.load(WEIGHT);
        let loss = self.differentiate(&indices, epoch)?;
        let State { program, trainable, progress, slots, .. } = &mut self.state;
        let (settings, decaying) = (&self.setup.settings.optimizer, trainable.weights(program));
        let step = Step { settings, number: progress.steps + 1, learning_rate, decaying };
        if !(loss.is_finite() && step.apply(slots, &self.gradient)) {
            return Err(Error::Diverged(epoch));
        }
        (progress.steps, progress.batch, progress.loss) = (step.number, progress.batch + 1, progress.loss + loss);
        Ok(())
    }

    /// The loss of some samples to train on. Its gradient is left in `self.gradient`.
    fn differentiate(&mut self, indices: &[usize], epoch: usize) -> Result<f64> {
        let Self { state: State { program, trainable, .. }, objective, learners, gradient, .. } = self;
        let samples: Vec<&Sample> = indices.iter().map(|&index| &self.setup.sets.train[index]).collect();
        let systems = batches::systems(&samples, program.cutoff)?;
        let factors = per(&objective.weights(epoch), &objective.counts(samples.iter().copied()));
        // For each sample, its share of the loss and the derivative by its energy.
        let found = vec![OnceLock::new(); samples.len()];
        let work = |((learner, sums), part): (&mut Device, Range<usize>)| {
            if sums.is_empty() {
                *sums = trainable.sums(program);
            }
            let loss = |index: usize, prediction: &Prediction| {
                let (costs, pull) = objective.measure(samples[part.start + index], prediction, &factors);
                found[part.start + index].get_or_init(|| (dot(&costs, &factors), pull.energy));
                pull
            };
            if part.is_empty() { Ok(()) } else { learner.add_gradient(program, (&systems[part.clone()], &loss), sums) }
        };
        let parts = batches::share(&systems, learners.len());
        std::thread::scope(|scope| {
            let mut all = learners.iter_mut().zip(parts);
            let (own, others) = (all.next(), Vec::from_iter(all.map(|job| scope.spawn(|| work(job)))));
            own.map_or(Ok(()), work)?;
            others
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;

        let found: Vec<(f64, f64)> = found.into_iter().map(|each| each.into_inner().expect("each was asked")).collect();
        for (system, (_, pull)) in systems.iter().zip(&found) {
            add_to_references(program, system, *pull, &mut learners[0].1);
        }
        gradient.clear();
        gradient.resize(trainable.len(), 0.0);
        learners.iter_mut().for_each(|(_, sums)| trainable.drain(sums, gradient));
        Ok(found.iter().map(|(loss, _)| loss).sum())
    }

    fn validate(&mut self, epoch: usize, learning_rate: Option<f64>, start: Instant) -> Result<()> {
        self.state.load(AVERAGE);
        let (terms, comparison) = self.measure(self.setup.sets.validating())?;
        let (weights, validation) = (self.objective.weights(epoch), comparison.metrics());
        let (State { progress, slots, best, .. }, validation_loss) = (&mut self.state, dot(&terms, &weights));
        if !validation.values().chain(&terms).all(|value| value.is_finite()) {
            return Err(Error::Diverged(epoch));
        }
        if epoch == 0 || validation_loss < dot(&progress.best_terms, &weights) {
            (progress.best_epoch, progress.best_terms) = (epoch, terms);
            best.iter_mut().zip(&*slots).for_each(|(best, slot)| *best = slot[AVERAGE]);
        }
        let changes = self.objective.changes().filter(|&first| first <= epoch).map(|first| first - 1);
        let waiting_since = changes.chain(progress.cuts.last().copied()).fold(progress.best_epoch, usize::max);
        progress.cuts.extend((epoch - waiting_since >= self.setup.settings.schedule.patience).then_some(epoch));
        let (steps, seconds) = (progress.steps, progress.seconds + start.elapsed().as_secs_f64());
        let train_loss = (epoch > 0).then(|| progress.loss / progress.batch as f64);
        progress.history.push(Record { epoch, steps, seconds, learning_rate, train_loss, validation_loss, validation });
        (progress.batch, progress.loss, progress.seconds) = Default::default();
        Ok(())
    }

    /// The terms of the loss and the errors, with the weights that are loaded.
    fn measure(&self, samples: &[Sample]) -> Result<(Vec<f64>, Comparison)> {
        let (counts, program) = (self.objective.counts(samples), &self.state.program);
        let (mut sums, mut comparison) = (vec![0.0; counts.len()], Comparison::default());
        self.setup.processor.predict(program, samples, |sample, prediction| {
            let (costs, _) = self.objective.measure(sample, &prediction, &counts);
            sums.iter_mut().zip(costs).for_each(|(sum, cost)| *sum += cost);
            let values = prediction.arrays.get(&Output::Properties).into_iter().flat_map(|array| &array.values);
            comparison.add(sample, &prediction, program.properties.iter().map(|property| &property.name).zip(values));
        })?;
        Ok((per(&sums, &counts), comparison))
    }

    /// The best so far. It has no hash until it has been written.
    pub fn model(&mut self) -> Model {
        self.state.load_best();
        let base = self.setup.model.as_ref();
        let origin =
            |base: &Model| base.trained_from.clone().or(base.converted_from.clone()).unwrap_or(base.sha256.clone());
        Model {
            trained_from: base.map(origin),
            licence: base.and_then(|base| base.licence),
            ..Model::new(Definition::Program(self.state.program.clone()))
        }
    }

    /// How the best model does on each set that has frames.
    pub fn comparisons(&mut self) -> Result<Vec<(&'static str, Comparison)>> {
        self.state.load_best();
        let sets = &self.setup.sets;
        let all = [("train", &sets.train), ("validation", &sets.validation), ("test", &sets.test)].into_iter();
        all.filter(|(_, samples)| !samples.is_empty())
            .map(|(name, samples)| Ok((name, self.measure(samples)?.1)))
            .collect()
    }
}

impl State {
    fn load_best(&mut self) {
        self.trainable.write(&self.best, |&weight| weight, Arc::make_mut(&mut self.program));
    }

    /// Gives the program the weights, or their averages.
    fn load(&mut self, which: usize) {
        self.trainable.write(&self.slots, |slot| slot[which], Arc::make_mut(&mut self.program));
    }
}

/// Each atom adds its element's reference energy, if those are trained.
fn add_to_references(program: &Program, system: &System, pull: f64, sums: &mut [Vec<f64>]) {
    let Some(table) = program.reference.filter(|table| !sums[table.parameter].is_empty()) else { return };
    for (element, number) in program.elements.iter().enumerate() {
        let count = system.structure.numbers().iter().filter(|own| *own == number).count();
        sums[table.parameter][table.start(Kind { head: 0, element })] += pull * count as f64;
    }
}
