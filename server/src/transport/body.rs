//! Counting the bytes of messages on their way in and out, before they are requests and after they were responses.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http_body_util::{BodyExt, StreamBody};
use hyper::Response;
use hyper::body::{Frame, Incoming};
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;

use super::Server;
use crate::budget::{Budget, Share};
use crate::{Party, RequestError};

/// A message up to this size is covered by the limit on calls.
const SMALL: usize = 64 << 10;

/// Until a stream ends, tonic keeps buffers for its largest request and response: about this many times the request.
const BUFFERS: usize = 3;

/// How long a large message may hold its share while it arrives.
const PATIENCE: Duration = Duration::from_secs(120);

/// Follows gRPC's framing: a byte of flags, four of length, and the message.
#[derive(Default)]
struct Framing {
    prefix: u64,
    prefix_bytes: usize,
    /// Of the present message.
    length: usize,
    left: usize,
}

impl Framing {
    /// Reads on to the end of `data`, or to where a large message begins or ends, and says how far that was.
    fn advance(&mut self, data: &[u8]) -> usize {
        let mut read = 0;
        while read < data.len() {
            if self.left > 0 {
                let step = self.left.min(data.len() - read);
                (self.left, read) = (self.left - step, read + step);
            } else {
                (self.prefix, self.prefix_bytes) =
                    (self.prefix << 8 | u64::from(data[read]), (self.prefix_bytes + 1) % 5);
                self.length = if self.prefix_bytes == 0 { self.prefix as u32 as usize } else { 0 };
                (self.left, read) = (self.length, read + 1);
            }
            if self.length > SMALL {
                break;
            }
        }
        read
    }

    /// The length of a large message that is not yet whole.
    fn large(&self) -> Option<usize> {
        Some(self.length).filter(|&length| length > SMALL && self.left > 0)
    }
}

struct Inbound {
    body: Incoming,
    server: Arc<Server>,
    party: Party,
    is_stream: bool,
    framing: Framing,
    unread: Bytes,
    /// For a large message, from its prefix until a stream asks for the next, or until any other call's body ends.
    share: Option<(Share, Instant)>,
    /// That message is whole.
    arrived: bool,
    /// For a stream's buffers.
    kept: Option<Share>,
}

impl Inbound {
    async fn account(&mut self) -> Result<(), RequestError> {
        match (self.framing.large(), &self.share) {
            (None, Some((share, _))) if self.is_stream => {
                let bytes = BUFFERS * share.amount();
                self.share = None;
                // The stream is ended once that message is answered, so its client gets on by opening another.
                if self.kept.as_ref().is_none_or(|kept| kept.amount() < bytes) {
                    self.kept = None;
                    let kept = self.server.buffers.try_take(self.party, bytes);
                    self.kept = Some(kept.ok_or(RequestError::Overloaded("buffers for streams"))?);
                }
            }
            (None, Some(_)) => self.arrived = true,
            (Some(_), Some(_)) if self.arrived => return Err(RequestError::SecondMessage),
            // One over the limit is refused at its prefix.
            (Some(length), None) if length <= self.server.capacity.message => {
                let share = Box::pin(self.server.arriving.take(self.party, length)).await;
                self.share = Some((share, Instant::now() + PATIENCE));
            }
            _ => {}
        }
        Ok(())
    }

    async fn next(mut self: Box<Self>) -> Result<Option<(Frame<Bytes>, Box<Self>)>, Status> {
        self.account().await?;
        if self.unread.is_empty() {
            let frame = match self.share {
                Some((_, end)) => (Box::pin(timeout_at(end, self.body.frame())).await)
                    .map_err(|_| RequestError::SlowMessage(PATIENCE))?,
                None => self.body.frame().await,
            };
            match frame.transpose().map_err(|error| Status::from_error(error.into()))?.map(Frame::into_data) {
                None => return Ok(None),
                Some(Err(trailers)) => return Ok(Some((trailers, self))),
                Some(Ok(data)) => self.unread = data,
            }
        }
        let data = self.unread.split_to(self.framing.advance(&self.unread));
        Ok(Some((Frame::data(data), self)))
    }
}

/// A request's body, in which a large message is read only once the budget has room for it.
pub(super) fn metered(body: Incoming, server: Arc<Server>, party: Party, is_stream: bool) -> Body {
    let (framing, unread) = Default::default();
    let inbound = Inbound { body, server, party, is_stream, framing, unread, share: None, arrived: false, kept: None };
    Body::new(StreamBody::new(try_unfold(Box::new(inbound), Inbound::next)))
}

struct Outbound<G> {
    data: Bytes,
    _held: (Arc<G>, Option<Share>),
}

impl<G> AsRef<[u8]> for Outbound<G> {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// A response that keeps `guard` until its last byte is written, and whose large parts count in a budget till then.
pub(super) fn keeping<G: Send + Sync + 'static>(
    response: Response<Body>,
    guard: G,
    account: Option<(Arc<Budget>, Party)>,
) -> Response<Body> {
    let guard = Arc::new(guard);
    let keep = move |frame: Frame<Bytes>| {
        frame.map_data(|data| {
            let account = account.as_ref().filter(|_| data.len() > SMALL);
            let share = account.map(|(budget, party)| budget.charge(*party, data.len()));
            Bytes::from_owner(Outbound { data, _held: (guard.clone(), share) })
        })
    };
    response.map(|body| Body::new(body.map_frame(keep)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_messages_are_found_however_the_bytes_are_cut() {
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..50 {
            let lengths: Vec<_> =
                (0..12).map(|_| random.choice([0, 3, 900, SMALL, SMALL + 1, 3 * SMALL]).unwrap()).collect();
            let message = |&length: &usize| [&[0][..], &(length as u32).to_be_bytes(), &vec![255; length]].concat();
            let bytes: Vec<u8> = lengths.iter().flat_map(message).collect();
            let (mut rest, mut framing, mut found) = (&bytes[..], Framing::default(), Vec::new());
            while !rest.is_empty() {
                let (most, before) = (random.choice([2, 7, 500_000]).unwrap(), framing.large());
                rest = &rest[framing.advance(&rest[..rest.len().min(random.usize(1..most))])..];
                found.extend(framing.large().filter(|_| before.is_none()));
            }
            assert_eq!(found, lengths.into_iter().filter(|&length| length > SMALL).collect::<Vec<_>>());
        }
    }
}
