//! The loaded models. The set is replaced whole, and a request keeps the model that it found until it is answered.

mod committee;
mod native;
mod nothing;
mod served;

use std::sync::{Arc, Mutex};

use mlipd_atoms::Card;
use tokio::sync::watch;

pub(crate) use self::native::Native;
pub use self::nothing::NO_MODEL;
pub(crate) use self::served::Served;
pub use self::served::{Origin, Wanted};
use crate::budget::Budget;
use crate::error::excerpt;
use crate::{Embeddings, Execution, LoadError, RequestError, lock};

/// Models by name, each behind its own [`InferenceBatcher`](crate::InferenceBatcher).
pub struct Models {
    /// Empty until the first are loaded. Those that were wanted come first, and then always the one for terms alone.
    served: Mutex<Arc<[Arc<Served>]>>,
    embeddings: Arc<Embeddings>,
    /// The bytes of requests and responses.
    pub(crate) held: Arc<Budget>,
    /// Those of large outputs. They can take hours, and would keep their clients out of `held` all that time.
    pub(crate) outputs: Arc<Budget>,
    /// Those of the simulations that are running, for the same reason.
    pub(crate) simulations: Arc<Budget>,
    /// Those of large ones, of which one could keep all the small ones out.
    pub(crate) large_simulations: Arc<Budget>,
    /// Until a device is lost.
    pub(crate) healthy: watch::Sender<bool>,
}

impl Models {
    /// None yet, with that many bytes for the requests that will wait, and as many for each of the other budgets.
    pub fn new(queue_memory: usize, embeddings: Embeddings) -> Arc<Self> {
        let [held, outputs, simulations, large_simulations] = [queue_memory; 4].map(Budget::new);
        Arc::new(Self {
            served: Mutex::default(),
            embeddings: embeddings.into(),
            held,
            outputs,
            simulations,
            large_simulations,
            healthy: watch::Sender::new(true),
        })
    }

    /// Serves exactly these from now on, or fails and changes nothing. It reads only those that are new or changed.
    pub fn replace(&self, wanted: &[Wanted], execution: &Execution) -> Result<(), LoadError> {
        let twice = wanted.iter().enumerate().find(|(index, a)| wanted[..*index].iter().any(|b| a.name == b.name));
        if let Some((_, model)) = twice {
            return Err(LoadError::SameName(model.name.clone()));
        }
        let (before, nothing) = (self.all(), Wanted::new(NO_MODEL, Origin::Nothing));
        if wanted.iter().any(|model| model.name == NO_MODEL && *model != nothing) {
            return Err(LoadError::ReservedName);
        }
        let serve =
            |wanted: &Wanted| match before.iter().find(|old| old.wanted == *wanted && old.stamps == wanted.stamps()) {
                Some(served) => Ok(served.clone()),
                None => Served::load(wanted, execution, &self.embeddings, &self.healthy).map(Arc::new),
            };
        let mut served = wanted.iter().map(&serve).collect::<Result<Vec<_>, _>>()?;
        served.push(served.iter().find(|one| one.wanted == nothing).cloned().map_or_else(|| serve(&nothing), Ok)?);
        *lock(&self.served) = served.into();
        Ok(())
    }

    /// In the order in which they were wanted.
    pub fn cards(&self) -> Vec<Card> {
        listed(&self.all()).iter().map(|served| served.card().clone()).collect()
    }

    /// With the one for terms alone.
    pub(crate) fn all(&self) -> Arc<[Arc<Served>]> {
        lock(&self.served).clone()
    }

    /// A hash, if one is given, counts for more than the precision, and that for more than the name.
    pub(crate) fn find(&self, name: &str, sha256: &str, precision: &str) -> Result<Arc<Served>, RequestError> {
        let served = self.all();
        let all = || served.iter();
        let named = |card: &Card| card.name == name;
        let models = || listed(&served).iter().map(|one| one.card().name.clone()).collect();
        let found = match (name, sha256, listed(&served)) {
            (_, _, []) => Err(RequestError::Loading),
            ("", "", [only]) => Ok(only),
            ("", "", _) => Err(RequestError::MissingModel { models: models() }),
            (_, "", _) => (all().find(|one| named(one.card())))
                .ok_or_else(|| RequestError::UnknownModel { name: excerpt(name), models: models() }),
            _ => (all().filter(|one| one.card().sha256.eq_ignore_ascii_case(sha256)))
                .min_by_key(|one| (precision.parse() != Ok(one.card().precision), !named(one.card())))
                .ok_or_else(|| RequestError::ModelChanged { wanted: excerpt(sha256) }),
        };
        found.cloned()
    }
}

/// Of all, those that were wanted.
pub(crate) fn listed(all: &[Arc<Served>]) -> &[Arc<Served>] {
    all.split_last().map_or(all, |(_, wanted)| wanted)
}
