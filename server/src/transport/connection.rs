//! The life of a connection: from its handshake until it closes, grows old, or the server stops.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use mlipd_proto::Unvectored;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::Listener;
use super::listener::Accepted;
use super::routes::Routes;
use crate::Party;
use crate::access::peer_name;
use crate::budget::{Budget, Share};
use crate::caller::Client;
use crate::telemetry::{METRICS, Refusal};

const HANDSHAKE: Duration = Duration::from_secs(10);

/// How long a connection that was asked to close stays after its last call, for the answers to be read. An idle
/// client may not hear the question until it next calls.
const LINGER: Duration = Duration::from_secs(1);

/// After this long a silent client is pinged, and after as long again dropped, so that a frozen one keeps no share.
const SILENCE: Duration = Duration::from_secs(60);

/// Calls at once on a connection. More would wait in the client, unseen by the batcher.
const STREAMS: u32 = 4096;

/// The bytes that a call may send ahead of what is read. The connection's own window is as wide as can be, so that a
/// stream that is held back holds back no other.
const STREAM_WINDOW: u32 = 128 << 10;

const PROBE_CONNECTIONS: usize = 256;
const PROBE_AGE: Duration = Duration::from_secs(60);
const HEALTH_CALLS: usize = 16;

/// The other end of a connection.
pub(super) struct Peer {
    pub party: Party,
    /// Whom its calls are from, unless there are tokens.
    pub client: Arc<Client>,
    /// It came to the port for probes.
    pub health_only: bool,
    pub health_calls: Arc<Semaphore>,
    /// Those under way, but for health's.
    pub calls: TaskTracker,
}

impl Peer {
    fn new(party: Party, client: Arc<Client>, health_only: bool) -> Self {
        Self {
            party,
            client,
            health_only,
            health_calls: Semaphore::new(HEALTH_CALLS).into(),
            calls: TaskTracker::new(),
        }
    }
}

async fn admit(listener: &mut Listener, budget: &Arc<Budget>) -> (Accepted, Party, Share) {
    static WARNED: Once = Once::new();
    loop {
        let accepted = listener.accept().await;
        let party = match accepted {
            Accepted::Tcp(_, address) => Party::new(("address", address)),
            Accepted::Unix(_, user) => Party::new(("user", user)),
        };
        match budget.try_take(party, 1) {
            Some(share) => return (accepted, party, share),
            None => {
                METRICS.refuse(Refusal::Connections);
                WARNED.call_once(|| tracing::warn!("a caller has its share of max_connections, and gets no more"));
            }
        }
    }
}

/// Takes connections for ever.
pub(super) async fn accept(mut listener: Listener, routes: Arc<Routes>, tasks: TaskTracker) {
    loop {
        let ((accepted, party, share), routes) =
            (admit(&mut listener, &routes.server.connections).await, routes.clone());
        tasks.spawn(async move {
            let (_share, age) = (share, routes.server.capacity.connection_age);
            let anonymous = Peer::new(party, Client::anonymous(), false);
            let (stream, tls) = match (accepted, routes.server.keys.tls()) {
                (Accepted::Tcp(stream, _), Some(tls)) => (stream, tls),
                (accepted, _) => return serve_plain(accepted, anonymous, &routes, age).await,
            };
            let handshake = tokio::select! {
                handshake = timeout(HANDSHAKE, tls.accept(stream)) => handshake.unwrap_or_else(|late| Err(late.into())),
                () = routes.server.draining() => return,
            };
            match handshake {
                Ok(stream) => {
                    let named = |name: String| Peer::new(Party::new(("certificate", &name)), Client::new(&name), false);
                    let peer = peer_name(stream.get_ref().1).map_or(anonymous, named);
                    serve(stream, peer, &routes, age).await;
                }
                Err(error) => {
                    METRICS.refuse(Refusal::Handshake);
                    tracing::debug!("a TLS handshake has failed: {error}");
                }
            }
        });
    }
}

/// Takes connections for ever. They have a limit of their own, so that a server that is full still answers its probes.
pub(super) async fn accept_probes(mut listener: Listener, routes: Arc<Routes>) {
    let budget = Budget::new(PROBE_CONNECTIONS);
    loop {
        let ((accepted, party, share), routes) = (admit(&mut listener, &budget).await, routes.clone());
        tokio::spawn(async move {
            serve_plain(accepted, Peer::new(party, Client::anonymous(), true), &routes, Some(PROBE_AGE)).await;
            drop(share);
        });
    }
}

async fn serve_plain(accepted: Accepted, peer: Peer, routes: &Arc<Routes>, age: Option<Duration>) {
    match accepted {
        Accepted::Tcp(stream, _) => serve(stream, peer, routes, age).await,
        Accepted::Unix(stream, _) => serve(stream, peer, routes, age).await,
    }
}

async fn serve<S>(stream: S, peer: Peer, routes: &Arc<Routes>, age: Option<Duration>)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).max_buf_size(16 << 10);
    (builder.http2().max_concurrent_streams(STREAMS))
        .timer(TokioTimer::new())
        .keep_alive_interval(SILENCE)
        .keep_alive_timeout(SILENCE)
        // A client may cancel all its calls at once.
        .max_pending_accept_reset_streams(STREAMS as usize)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(i32::MAX as u32)
        .max_send_buf_size(STREAM_WINDOW as usize);
    let service = service_fn(|request| routes.answer(&peer, request).map(Ok::<_, Infallible>));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(Unvectored(stream)), service));
    // Spread out, so that clients who came together do not come back together.
    let old = sleep(age.map_or(Duration::MAX, |age| age.mul_f64(0.9 + 0.2 * fastrand::f64())));
    tokio::select! {
        _ = connection.as_mut() => return,
        () = old => {}
        () = routes.server.draining(), if !peer.health_only => {}
    }
    connection.as_mut().graceful_shutdown();
    peer.calls.close();
    let quiet = async {
        loop {
            peer.calls.wait().await;
            sleep(LINGER).await;
            if peer.calls.is_empty() {
                return;
            }
        }
    };
    tokio::select! {
        _ = connection => {}
        () = quiet => {}
    }
}
