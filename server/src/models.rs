//! The loaded models. The set is replaced whole, and a request keeps the model that it found until it is answered.

use std::sync::{Arc, Mutex};

use mlipd_atoms::{Card, Precision};
use mlipd_models::source::{Licence, Model, Source};
use tokio::sync::watch;

use crate::budget::Budget;
use crate::error::excerpt;
use crate::{Execution, InferenceBatcher, LoadError, RequestError, Stamp, lock};

/// A model to serve.
#[derive(Debug, Clone, PartialEq)]
pub struct Wanted {
    /// What requests call it.
    pub name: String,
    /// Where it comes from.
    pub source: Source,
    /// What it computes in.
    pub precision: Precision,
}

#[derive(Clone)]
struct Served {
    wanted: Wanted,
    /// Of a local file, before it was read.
    stamp: Option<Stamp>,
    batcher: Arc<InferenceBatcher>,
}

/// Models by name, each behind its own [`InferenceBatcher`].
pub struct Models {
    /// Empty until the first are loaded.
    served: Mutex<Arc<[Served]>>,
    /// The bytes of requests and responses.
    pub(crate) held: Arc<Budget>,
    /// Until a device is lost.
    pub(crate) healthy: watch::Sender<bool>,
}

impl Models {
    /// None yet, with that many bytes for the requests that will wait.
    pub fn new(queue_memory: usize) -> Arc<Self> {
        Arc::new(Self { served: Mutex::default(), held: Budget::new(queue_memory), healthy: watch::Sender::new(true) })
    }

    /// Serves exactly these from now on, or fails and changes nothing. It reads only those that are new or changed.
    pub fn replace(&self, wanted: &[Wanted], execution: &Execution) -> Result<(), LoadError> {
        let twice = wanted.iter().enumerate().find(|(index, a)| wanted[..*index].iter().any(|b| a.name == b.name));
        if let Some((_, model)) = twice {
            return Err(LoadError::SameName(model.name.clone()));
        }
        let before = lock(&self.served).clone();
        let serve = |wanted: &Wanted| {
            let stamp = if let Source::Path(path) = &wanted.source { Some(Stamp::of(path)) } else { None };
            match before.iter().find(|served| (&served.wanted, served.stamp) == (wanted, stamp)) {
                Some(served) => Ok(served.clone()),
                None => Ok(Served { wanted: wanted.clone(), stamp, batcher: Arc::new(self.load(wanted, execution)?) }),
            }
        };
        let served = wanted.iter().map(serve).collect::<Result<_, _>>()?;
        *lock(&self.served) = served;
        Ok(())
    }

    /// Reads a model, fetching it if need be, and starts its batcher.
    fn load(&self, wanted: &Wanted, execution: &Execution) -> Result<InferenceBatcher, LoadError> {
        let Wanted { name, source, precision } = wanted.clone();
        let Model { program, sha256, licence } =
            source.load().map_err(|error| LoadError::Source { origin: source.to_string(), error })?;
        if licence == Some(Licence::Academic) {
            tracing::warn!("the licence of {source} is academic: it forbids commercial use");
        }
        let card = Card {
            name,
            architecture: program.architecture.to_owned(),
            elements: program.elements.clone(),
            cutoff: program.cutoff,
            heads: program.heads.clone(),
            precision,
            licence: licence.map(|licence| licence.to_string()),
            sha256,
        };
        let workers = execution.workers(&card.name, &Arc::new(program), precision)?;
        InferenceBatcher::new(card, workers, execution.limits, &self.healthy).map_err(LoadError::Thread)
    }

    /// In the order in which they were wanted.
    pub fn batchers(&self) -> Vec<Arc<InferenceBatcher>> {
        lock(&self.served).iter().map(|served| served.batcher.clone()).collect()
    }

    /// A hash, if one is given, counts for more than the precision, and that for more than the name.
    pub(crate) fn find(
        &self,
        name: &str,
        sha256: &str,
        precision: &str,
    ) -> Result<Arc<InferenceBatcher>, RequestError> {
        let served = lock(&self.served).clone();
        let all = || served.iter().map(|served| &served.batcher);
        let (named, models) = (|card: &Card| card.name == name, || all().map(|one| one.card().name.clone()).collect());
        let found = match (name, sha256, &served[..]) {
            (_, _, []) => Err(RequestError::Loading),
            ("", "", [only]) => Ok(&only.batcher),
            ("", "", _) => Err(RequestError::MissingModel { models: models() }),
            (_, "", _) => (all().find(|one| named(one.card())))
                .ok_or_else(|| RequestError::UnknownModel { name: excerpt(name), models: models() }),
            _ => (all().filter(|one| one.card().sha256.eq_ignore_ascii_case(sha256)))
                .min_by_key(|one| (one.card().precision.to_string() != precision, !named(one.card())))
                .ok_or_else(|| RequestError::ModelChanged { wanted: excerpt(sha256) }),
        };
        found.cloned()
    }
}
