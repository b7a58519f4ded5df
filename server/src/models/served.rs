//! One served model, with the batchers that answer for it.

use std::path::Path;
use std::sync::Arc;

use mlipd_atoms::{Card, Precision};
use mlipd_engine::cpu::Goal;
use mlipd_models::source::Source;
use tokio::sync::{OnceCell, watch};

use super::native::Native;
use super::nothing::{NO_MODEL, Nothing};
use crate::batcher::Backlog;
use crate::terms::Combination;
use crate::{Embeddings, Execution, InferenceBatcher, Interaction, LoadError, RequestError, Stamp};

/// A model to serve.
#[derive(Debug, Clone, PartialEq)]
pub struct Wanted {
    /// What requests call it.
    pub name: String,
    /// Where it comes from.
    pub origin: Origin,
    /// What every request gets with it, each as `mlipd_proto::v1::Term` parses it.
    pub terms: Vec<String>,
    /// What no term may add to it, if the operator says.
    pub includes: Option<Vec<Interaction>>,
}

/// Where a model comes from.
#[derive(Debug, Clone, PartialEq)]
pub enum Origin {
    /// A file, or one for each member of a committee, and what they compute in.
    Native(Vec<Source>, Precision),
    /// A process of its own.
    Python(Box<mlipd_worker::Settings>),
    /// It has no energy but that of its terms.
    Nothing,
}

impl Origin {
    /// Some files, unless they are the word for no model.
    pub fn new(sources: Vec<Source>, precision: Precision) -> Self {
        match &sources[..] {
            [only] if only.path() == Some(Path::new(NO_MODEL)) => Self::Nothing,
            _ => Self::Native(sources, precision),
        }
    }
}

impl Wanted {
    /// A model with no terms.
    pub fn new(name: impl Into<String>, origin: Origin) -> Self {
        Self { name: name.into(), origin, terms: Vec::new(), includes: None }
    }

    /// Those of its local files.
    pub(super) fn stamps(&self) -> Vec<Stamp> {
        match &self.origin {
            Origin::Native(sources, _) => sources.iter().filter_map(Source::path).map(Stamp::of).collect(),
            Origin::Python(_) | Origin::Nothing => Vec::new(),
        }
    }
}

pub(crate) struct Served {
    pub(super) wanted: Wanted,
    /// From before the files were read.
    pub(super) stamps: Vec<Stamp>,
    pub batcher: Arc<InferenceBatcher>,
    pub combination: Combination,
    companions: Option<Companions>,
}

/// A native model's further batchers on the CPU, each started when it is first needed.
struct Companions {
    native: Arc<Native>,
    execution: Execution,
    healthy: watch::Sender<bool>,
    precise: OnceCell<Arc<InferenceBatcher>>,
    embedder: OnceCell<Arc<InferenceBatcher>>,
}

impl Served {
    pub(super) fn load(
        wanted: &Wanted,
        execution: &Execution,
        embeddings: &Arc<Embeddings>,
        healthy: &watch::Sender<bool>,
    ) -> Result<Self, LoadError> {
        let stamps = wanted.stamps();
        let (mut card, workers, companions) = match &wanted.origin {
            Origin::Native(sources, precision) => {
                let native = Arc::new(Native::load(&wanted.name, sources, *precision)?);
                let (card, workers) = (native.card.clone(), execution.workers(&native)?);
                let ((precise, embedder), healthy) = (Default::default(), healthy.clone());
                (card, workers, Some(Companions { native, execution: execution.clone(), healthy, precise, embedder }))
            }
            Origin::Python(settings) => {
                let failed = |error| LoadError::Python { model: wanted.name.clone(), error };
                let (card, potential) = mlipd_worker::start(&wanted.name, settings).map_err(failed)?;
                (card, vec![execution.python_worker(potential, settings.batch_atoms)], None)
            }
            Origin::Nothing => {
                let potentials = [(); 3].map(|()| Box::new(Nothing) as _);
                (Nothing::card(&wanted.name), execution.in_lanes(potentials, Nothing::FOOTPRINT), None)
            }
        };
        let shares = companions.as_ref().is_some_and(|all| all.native.describes_for_emle());
        let combination = Combination::new(wanted, &mut card, embeddings.clone(), (execution, shares))
            .map_err(|error| LoadError::Terms { model: wanted.name.clone(), error })?;
        let batcher = InferenceBatcher::new(card, workers, execution.limits, healthy).map_err(LoadError::Thread)?;
        Ok(Self { wanted: wanted.clone(), stamps, batcher: batcher.into(), combination, companions })
    }

    pub fn card(&self) -> &Card {
        self.batcher.card()
    }

    /// What waits at any of its batchers.
    pub fn backlog(&self) -> Backlog {
        let started = self.companions.iter().flat_map(|all| [&all.precise, &all.embedder]).filter_map(OnceCell::get);
        started.map(|batcher| batcher.backlog()).fold(self.batcher.backlog(), Backlog::and)
    }

    /// Whether its second derivatives jump.
    pub fn has_kinks(&self) -> bool {
        self.companions.as_ref().is_some_and(|all| all.native.has_kinks())
    }

    /// The one that computes in float64.
    pub async fn precise(&self) -> Result<&Arc<InferenceBatcher>, RequestError> {
        match self.card().precision {
            Precision::Float64 => Ok(&self.batcher),
            Precision::Float32 => self.companion(|all| &all.precise, Precision::Float64, Goal::Forces).await,
        }
    }

    /// The one that gives embeddings, and nothing else.
    pub async fn embedder(&self) -> Result<&Arc<InferenceBatcher>, RequestError> {
        self.companion(|all| &all.embedder, self.card().precision, Goal::Embeddings).await
    }

    async fn companion(
        &self,
        which: fn(&Companions) -> &OnceCell<Arc<InferenceBatcher>>,
        precision: Precision,
        goal: Goal,
    ) -> Result<&Arc<InferenceBatcher>, RequestError> {
        let fault = || RequestError::Fault(self.card().name.clone());
        let all = self.companions.as_ref().ok_or_else(fault)?;
        let start = || async {
            let (native, execution, healthy) = (all.native.clone(), all.execution.clone(), all.healthy.clone());
            let starting = tokio::task::spawn_blocking(move || {
                let workers = execution.cpu_workers(&native, precision, goal);
                InferenceBatcher::new(native.card.clone(), workers, execution.limits, &healthy)
                    .inspect_err(|error| tracing::error!("cannot start a thread: {error}"))
            });
            starting.await.ok().and_then(Result::ok).map(Arc::new).ok_or_else(fault)
        };
        which(all).get_or_try_init(start).await
    }
}
