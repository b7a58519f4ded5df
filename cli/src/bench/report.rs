//! The figures that `mlipd bench` prints.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

/// One evaluation.
#[derive(Clone, Copy)]
pub struct Sample {
    pub atoms: usize,
    pub latency: Duration,
    pub batch_size: u32,
}

#[derive(Serialize)]
pub struct Report {
    clients: usize,
    seconds: f64,
    evaluations: usize,
    evaluations_per_second: f64,
    microseconds_per_atom: f64,
    latency_ms: Latency,
    batch_size: BatchSize,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

#[derive(Serialize)]
struct BatchSize {
    mean: f64,
    max: u32,
}

impl Report {
    /// From at least one sample.
    pub fn new(clients: usize, elapsed: Duration, mut samples: Vec<Sample>) -> Self {
        samples.sort_by_key(|sample| sample.latency);
        let (seconds, evaluations) = (elapsed.as_secs_f64(), samples.len());
        let at = |percent: usize| 1e3 * samples[(evaluations * percent).div_ceil(100) - 1].latency.as_secs_f64();
        // A batch of n structures is reported n times.
        let batches: f64 = samples.iter().map(|sample| 1.0 / f64::from(sample.batch_size)).sum();
        Self {
            clients,
            seconds,
            evaluations,
            evaluations_per_second: evaluations as f64 / seconds,
            microseconds_per_atom: 1e6 * seconds / samples.iter().map(|sample| sample.atoms as f64).sum::<f64>(),
            latency_ms: Latency { p50: at(50), p90: at(90), p99: at(99), max: at(100) },
            batch_size: BatchSize {
                mean: evaluations as f64 / batches,
                max: samples.iter().map(|sample| sample.batch_size).max().unwrap_or(0),
            },
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { latency_ms: Latency { p50, p90, p99, max }, batch_size, .. } = self;
        writeln!(f, "clients      {}", self.clients)?;
        writeln!(f, "evaluations  {} in {:.1} s", self.evaluations, self.seconds)?;
        writeln!(f, "throughput   {:.1} evaluations a second", self.evaluations_per_second)?;
        writeln!(f, "time         {:.2} µs an atom", self.microseconds_per_atom)?;
        writeln!(f, "latency      {p50:.3} ms median, {p90:.3} at 90%, {p99:.3} at 99%, {max:.3} at most")?;
        write!(f, "batch size   {:.1} on average, {} at most", batch_size.mean, batch_size.max)
    }
}
