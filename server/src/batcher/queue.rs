//! Taking requests from a model's queue, which all its workers share.

use std::collections::VecDeque;
use std::time::Duration;

use crossbeam_channel::Receiver;

use super::Request;
use super::job::{Runner, atoms};

/// After this long with no request, the model's working memory is freed.
pub(super) const IDLE: Duration = Duration::from_secs(2);

/// Drops the requests that have been withdrawn, and takes more until there are `wanted` atoms.
pub(super) fn fill(waiting: &mut VecDeque<Request>, queue: &Receiver<Request>, wanted: usize) {
    let live = |(_, reply): &Request| !reply.sender.is_closed();
    waiting.retain(live);
    let (mut held, mut arrived) = (atoms(&*waiting), queue.try_iter().filter(live));
    while held < wanted
        && let Some(request) = arrived.next()
    {
        held += request.0.structure.atoms();
        waiting.push_back(request);
    }
}

/// Waits for a request while nothing runs. There is none when the batcher has gone.
pub(super) fn sleep(runner: &Runner, queue: &Receiver<Request>) -> Option<Request> {
    queue.recv_timeout(IDLE).ok().or_else(|| {
        runner.potential.release();
        queue.recv().ok()
    })
}
