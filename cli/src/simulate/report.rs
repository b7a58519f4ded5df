//! The progress bar, and the summary.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use mlipd_proto::v1::simulation::Task;
use mlipd_proto::v1::{Progress, SimulationResult};

/// It counts the steps of dynamics, and otherwise the systems, since nobody knows how long a relaxation takes.
pub struct Bar {
    bar: ProgressBar,
    steps: Option<u64>,
    /// What each system has added.
    counted: Vec<u64>,
}

impl Bar {
    pub fn new(task: &Task, systems: usize) -> Self {
        let steps = if let Task::Dynamics(dynamics) = task { Some(dynamics.steps) } else { None };
        let unit = if steps.is_some() { "steps" } else { "systems" };
        let style =
            ProgressStyle::with_template(&format!("{{bar:30}} {{pos}}/{{len}} {unit}, {{eta}} left  {{wide_msg}}"));
        let bar = ProgressBar::new(steps.unwrap_or(1).saturating_mul(systems as u64));
        Self { bar: bar.with_style(style.expect("the template is valid")), steps, counted: vec![0; systems] }
    }

    pub fn advance(&mut self, index: usize, Progress { step, energy, largest_force, temperature }: Progress) {
        let state = temperature.map_or(format!("{largest_force:.3} eV/Å"), |kelvin| format!("{kelvin:.0} K"));
        self.bar.set_message(format!("system {index}, step {step}: {energy:.4} eV, {state}"));
        self.count(index, if self.steps.is_some() { step } else { 0 });
    }

    pub fn end(&mut self, index: usize) {
        self.count(index, self.steps.unwrap_or(1));
    }

    pub fn say(&self, line: std::fmt::Arguments) {
        self.bar.suspend(|| eprintln!("{line}"));
    }

    fn count(&mut self, index: usize, total: u64) {
        self.bar.inc(total.saturating_sub(self.counted[index]));
        self.counted[index] = total.max(self.counted[index]);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A row for each system.
pub fn table(task: &Task, results: &[SimulationResult]) -> io::Result<()> {
    let (mut out, is_dynamics) = (io::BufWriter::new(io::stdout().lock()), matches!(task, Task::Dynamics(_)));
    let heading = if is_dynamics { "temperature (K)" } else { "largest force (eV/Å)" };
    writeln!(out, "system   atoms     steps       energy (eV) {heading:>21}  outcome")?;
    for (index, SimulationResult { frame, converged, failure }) in results.iter().enumerate() {
        let outcome = match (failure.is_empty(), is_dynamics, converged) {
            (false, ..) => "failed",
            (true, true, _) => "finished",
            (true, false, true) => "converged",
            (true, false, false) => "not converged",
        };
        let Some(frame) = frame else {
            writeln!(out, "{index:6} {:>7} {:>9} {:>17} {:>21}  {outcome}", "-", "-", "-", "-")?;
            continue;
        };
        let (atoms, step, energy) = (frame.positions.len() / 3, frame.step, frame.response.as_ref().map(|r| r.energy));
        let state = frame.motion.as_ref().map(|motion| format!("{:.1}", motion.temperature));
        let state = state.unwrap_or(format!("{:.6}", frame.largest_force));
        writeln!(out, "{index:6} {atoms:7} {step:9} {:17.6} {state:>21}  {outcome}", energy.unwrap_or(f64::NAN))?;
    }
    out.flush()
}
