//! The CPU's workers for structures that are larger than a batch.
//!
//! A lane has threads of its own, among which and the others the operating system divides the cores. So however long
//! a structure takes, smaller ones go on beside it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use mlipd_atoms::Potential;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use super::job::Runner;
use super::packing::Portion;

/// Where one structure runs at a time, of whichever model.
#[derive(Debug)]
pub struct Lane {
    pool: ThreadPool,
    /// The potential whose working memory it holds. Tokio's lock is first come, first served: models take turns.
    resident: tokio::sync::Mutex<Option<Weak<dyn Potential>>>,
}

impl Lane {
    /// Starts its threads.
    pub fn new(threads: usize) -> Result<Arc<Self>, ThreadPoolBuildError> {
        let pool = ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "lane".into()).build()?;
        Ok(Arc::new(Self { pool, resident: Default::default() }))
    }

    /// Does another worker's work on its threads, when its turn has come. The caller is not one of rayon's.
    pub(super) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let _turn = self.resident.blocking_lock();
        self.pool.install(work)
    }

    /// Returns when the batcher has gone.
    pub(super) fn work(&self, runner: &Runner) -> Option<()> {
        let Runner { seat, potential, limits, .. } = runner;
        seat.wait(None, |backlog| backlog.requests > 0)?;
        loop {
            let mut resident = self.resident.blocking_lock();
            let before = resident.replace(Arc::downgrade(potential)).and_then(|before| before.upgrade());
            if let Some(other) = before.filter(|before| !Arc::ptr_eq(before, potential)) {
                other.release();
            }
            let requests = seat.take(|_, _| Some(Portion::new(0, 0)));
            self.pool.install(|| runner.run(requests, limits.threads));
            drop(resident);
            seat.sleep_with(Duration::ZERO, || {
                potential.release();
                self.pool.spawn_broadcast(|_| mlipd_fused::cpu::return_free_memory());
            })?;
        }
    }
}
