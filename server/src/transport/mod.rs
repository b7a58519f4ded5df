//! Serving on sockets. A call passes, in this order: the limit on connections, TLS, its token, the limit on calls,
//! the budget of arriving messages, and then its service.

mod body;
mod connection;
mod health;
mod listener;
mod routes;
mod service;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::task::TaskTracker;

pub use self::listener::{ListenError, Listener};
use self::routes::Routes;
use crate::access::Keys;
use crate::budget::Budget;
use crate::{AccessError, AccessFiles, Models};

/// Where a server is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// It is not ready, and has no models.
    Loading,
    /// It is ready.
    Serving,
    /// It is not ready, but serves those who have not heard yet.
    Leaving,
    /// It takes no more, and answers what it has.
    Draining,
}

/// The bounds on the transport.
#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    /// The bytes of one message.
    pub message: usize,
    /// Calls at once, streams among them.
    pub calls: usize,
    /// Connections at once.
    pub connections: usize,
    /// After about this long a client is asked to connect again.
    pub connection_age: Option<Duration>,
}

/// What all connections share.
pub struct Server {
    pub(crate) models: Arc<Models>,
    pub(crate) keys: Keys,
    phase: watch::Sender<Phase>,
    capacity: Capacity,
    /// The bytes of large messages that have begun to arrive.
    arriving: Arc<Budget>,
    /// The bytes that open streams keep after large messages.
    buffers: Arc<Budget>,
    pub(crate) calls: Arc<Budget>,
    pub(crate) connections: Arc<Budget>,
}

impl Server {
    /// It starts as [`Phase::Loading`], with no keys.
    pub fn new(models: Arc<Models>, capacity: Capacity) -> Arc<Self> {
        Arc::new(Self {
            keys: Keys::default(),
            phase: watch::Sender::new(Phase::Loading),
            capacity,
            arriving: Budget::new(models.held.capacity()),
            buffers: Budget::new(models.held.capacity()),
            calls: Budget::new(capacity.calls),
            connections: Budget::new(capacity.connections),
            models,
        })
    }

    /// Takes any tokens there for every new request, and any certificates for every new connection.
    pub fn read_keys(&self, files: &AccessFiles) -> Result<(), AccessError> {
        self.keys.read(files)
    }

    /// Goes on to a phase, unless it is past it.
    pub fn enter(&self, phase: Phase) {
        self.phase.send_modify(|present| *present = phase.max(*present));
    }

    pub(crate) fn is_ready(&self) -> bool {
        *self.phase.borrow() == Phase::Serving && *self.models.healthy.borrow()
    }

    fn draining(&self) -> impl Future<Output = ()> + use<> {
        let mut phase = self.phase.subscribe();
        async move { drop(phase.wait_for(|&phase| phase == Phase::Draining).await) }
    }

    /// Returns once it has drained. `probes` serves health alone, in plain text, until then.
    pub async fn serve(self: Arc<Self>, listeners: Vec<Listener>, probes: Option<Listener>) {
        let (health, reporting) = health::service(&self).await;
        let (routes, connections) = (Arc::new(Routes::new(self.clone(), health)), TaskTracker::new());
        for listener in listeners {
            let (routes, tasks, draining) = (routes.clone(), connections.clone(), self.draining());
            connections.spawn(async move {
                tokio::select! {
                    () = connection::accept(listener, routes, tasks) => {}
                    () = draining => {}
                }
            });
        }
        connections.close();
        let probing = futures_util::future::join_all(probes.map(|probes| connection::accept_probes(probes, routes)));
        tokio::select! {
            () = connections.wait() => {}
            _ = async { tokio::join!(reporting, probing) } => {}
        }
    }
}
