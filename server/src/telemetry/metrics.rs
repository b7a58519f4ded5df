//! The process's Prometheus metrics.

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::proto::Metric;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::{Models, lock};

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const SECONDS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// Why something was turned away before it was a request.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Unauthenticated,
    Calls,
    Connections,
    Handshake,
}

const REFUSALS: [&str; 4] = ["unauthenticated", "calls", "connections", "handshake"];

/// The values of a label. After the first hundred, all are "other".
#[derive(Default)]
struct Bounded(Mutex<HashSet<&'static str>>);

impl Bounded {
    fn label(&self, name: &str) -> &'static str {
        let mut known = lock(&self.0);
        if known.len() < 100 && !known.contains(name) {
            known.insert(name.to_owned().leak());
        }
        known.get(name).unwrap_or(&"other")
    }
}

pub(crate) struct Metrics {
    registry: Registry,
    models: Bounded,
    clients: Bounded,
    requests: IntCounterVec,
    atoms: IntCounterVec,
    latency: HistogramVec,
    queue_time: HistogramVec,
    batch_structures: HistogramVec,
    batch_fill: HistogramVec,
    batch_time: HistogramVec,
    refusals: IntCounterVec,
    reload_ok: IntGauge,
    simulations: IntGauge,
}

/// A simulation that counts as running until this is dropped.
pub(crate) struct Counted(&'static IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
    let collector = collector.expect("its names are valid");
    registry.register(Box::new(collector.clone())).expect("its name is unique");
    collector
}

fn registry() -> Registry {
    Registry::new_custom(Some("mlipd".into()), None).expect("the prefix is valid")
}

/// Sets `mlipd_reload_ok`.
pub fn record_reload(succeeded: bool) {
    METRICS.reload_ok.set(succeeded.into());
}

impl Metrics {
    fn new() -> Self {
        let (registry, by_client, by_device) = (registry(), &["model", "client"][..], &["model", "device"][..]);
        let counter =
            |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let histogram = |name, help, labels, buckets: &[f64]| {
            register(&registry, HistogramVec::new(HistogramOpts::new(name, help).buckets(buckets.to_vec()), labels))
        };
        let (counts, shares) = ([0, 1, 2, 3, 4, 5, 6, 8, 10].map(|n| 2f64.powi(n)), [0.1, 0.25, 0.5, 0.75, 0.9, 1.0]);
        let metrics = Self {
            models: Bounded::default(),
            clients: Bounded::default(),
            requests: counter("requests_total", "Requests that have ended.", &["model", "client", "code"]),
            atoms: counter("atoms_total", "Atoms in the requests that succeeded.", by_client),
            latency: histogram("request_duration_seconds", "From a request to its result.", by_client, &SECONDS),
            queue_time: histogram("queue_duration_seconds", "A request's wait for a worker.", by_client, &SECONDS),
            batch_structures: histogram("batch_structures", "Structures in a batch.", by_device, &counts),
            batch_fill: histogram("batch_fill_ratio", "A batch's share of its budget.", by_device, &shares),
            batch_time: histogram("batch_duration_seconds", "A batch's time in the model.", by_device, &SECONDS),
            refusals: counter("refusals_total", "Calls and connections turned away unread.", &["reason"]),
            reload_ok: register(&registry, IntGauge::new("reload_ok", "Whether the latest reload succeeded.")),
            simulations: register(&registry, IntGauge::new("simulations", "Simulations that are running.")),
            registry,
        };
        REFUSALS.iter().for_each(|reason| metrics.refusals.with_label_values(&[reason]).reset());
        metrics.reload_ok.set(1);
        metrics
    }

    pub fn simulation(&'static self) -> Counted {
        self.simulations.inc();
        Counted(&self.simulations)
    }

    pub fn refuse(&self, reason: Refusal) {
        self.refusals.with_label_values(&[REFUSALS[reason as usize]]).inc();
    }

    /// `result` has the atoms, the whole time and the time in the queue of a request that succeeded.
    pub(super) fn request(&self, model: &str, client: &str, code: &str, result: Option<(usize, Duration, Duration)>) {
        let labels = [self.models.label(model), self.clients.label(client), code];
        self.requests.with_label_values(&labels).inc();
        if let Some((atoms, time, waited)) = result {
            self.atoms.with_label_values(&labels[..2]).inc_by(atoms as u64);
            self.latency.with_label_values(&labels[..2]).observe(time.as_secs_f64());
            self.queue_time.with_label_values(&labels[..2]).observe(waited.as_secs_f64());
        }
    }

    /// The atoms, the structures and the batches that have been evaluated.
    pub fn totals(&self) -> [f64; 3] {
        let sum = |collector: &dyn Collector, value: fn(&Metric) -> f64| {
            collector.collect().iter().flat_map(|family| family.get_metric()).map(value).sum::<f64>()
        };
        [
            sum(&self.atoms, |metric| metric.get_counter().get_value()),
            sum(&self.batch_structures, |metric| metric.get_histogram().get_sample_sum()),
            sum(&self.batch_structures, |metric| metric.get_histogram().get_sample_count() as f64),
        ]
    }

    /// The text that Prometheus reads, with the models' present state and some more (name, help, value).
    pub fn render(&self, models: &Models, more: &[(&str, &str, usize)]) -> String {
        let now = registry();
        let gauge = |name, help, labels: &[&str]| register(&now, IntGaugeVec::new(Opts::new(name, help), labels));
        let info = gauge("model_info", "A loaded model.", &["model", "sha256", "architecture", "precision"]);
        let requests = gauge("queue_requests", "Requests that wait for a worker.", &["model"]);
        let atoms = gauge("queue_atoms", "Atoms that wait for a worker.", &["model"]);
        for card in models.cards() {
            info.with_label_values(&[&card.name, &card.sha256, &card.architecture, &card.precision.to_string()]).set(1);
        }
        for model in models.all().iter() {
            let (name, backlog) = ([&model.card().name], model.backlog());
            requests.with_label_values(&name).set(backlog.requests as i64);
            atoms.with_label_values(&name).set(backlog.atoms as i64);
        }
        let held = [
            ("held_bytes", "Requests that wait and responses that go unread.", models.held.held()),
            ("held_limit_bytes", "The setting queue_memory.", models.held.capacity()),
        ];
        for &(name, help, value) in more.iter().chain(&held) {
            register(&now, IntGauge::new(name, help)).set(value as i64);
        }
        let families = [self.registry.gather(), now.gather()].concat();
        TextEncoder::new().encode_to_string(&families).expect("no family is empty")
    }
}

/// Those of one model on one device.
pub(crate) struct BatchMetrics([Histogram; 3]);

impl BatchMetrics {
    pub fn new(model: &str, device: &str) -> Self {
        let Metrics { models, batch_structures, batch_fill, batch_time, .. } = &*METRICS;
        Self(
            [batch_structures, batch_fill, batch_time].map(|all| all.with_label_values(&[models.label(model), device])),
        )
    }

    pub fn record(&self, structures: usize, fill: f64, time: Duration) {
        self.0.iter().zip([structures as f64, fill, time.as_secs_f64()]).for_each(|(one, value)| one.observe(value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_bounded_and_the_first_keep_their_names() {
        let names = Bounded::default();
        let labels: HashSet<_> = (0..1000).map(|n| names.label(&n.to_string())).collect();
        assert_eq!((labels.len(), names.label("99"), names.label("100")), (101, "99", "other"));
    }
}
