//! Pacing a client to so many atoms a second.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::{RequestError, lock};

/// What a client can save up by pausing.
const BURST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Quota(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    rate: Option<NonZeroU64>,
    /// When all that was asked for so far is paid for, and one burst more.
    paid: Option<Instant>,
}

/// Gives the time back, if its request is withdrawn while it waits.
struct Booking<'a>(&'a Quota, Duration);

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        let paid = &mut lock(&self.0.0).paid;
        *paid = paid.and_then(|paid| paid.checked_sub(self.1));
    }
}

impl Quota {
    pub fn set(&self, rate: Option<NonZeroU64>) {
        lock(&self.0).rate = rate;
    }

    /// Waits until the client may have that many atoms evaluated. It refuses at once if that is after the deadline.
    pub async fn pace(&self, atoms: usize, deadline: Option<Instant>) -> Result<(), RequestError> {
        let Some((booking, wait)) = self.book(atoms, Instant::now(), deadline)? else { return Ok(()) };
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        std::mem::forget(booking);
        Ok(())
    }

    fn book(
        &self,
        atoms: usize,
        now: Instant,
        deadline: Option<Instant>,
    ) -> Result<Option<(Booking<'_>, Duration)>, RequestError> {
        let mut state = lock(&self.0);
        let Some(rate) = state.rate else { return Ok(None) };
        let price = Duration::from_secs_f64(atoms as f64 / rate.get() as f64);
        let paid = state.paid.map_or(now, |paid| paid.max(now)) + price;
        let wait = (paid - now).saturating_sub(BURST);
        if !wait.is_zero() && deadline.is_some_and(|deadline| now + wait > deadline) {
            return Err(RequestError::OverQuota { rate: rate.get(), wait });
        }
        state.paid = Some(paid);
        Ok(Some((Booking(self, price), wait)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_add_up_beyond_a_burst_and_a_withdrawn_one_is_given_back() {
        let (quota, now, second) = (Quota::default(), Instant::now(), Duration::from_secs(1));
        assert!(quota.book(1_000_000, now, None).unwrap().is_none());
        quota.set(NonZeroU64::new(100));
        let book = |atoms, deadline| quota.book(atoms, now, deadline).map(Option::unwrap);
        let [first, second_booking, third] = [100, 200, 100].map(|atoms| book(atoms, None).unwrap());
        assert_eq!([first.1, second_booking.1, third.1], [Duration::ZERO, 2 * second, 3 * second]);
        drop(second_booking);
        let late = RequestError::OverQuota { rate: 100, wait: 2 * second };
        assert_eq!(book(100, Some(now + second)).map(drop), Err(late));
        assert_eq!(book(100, Some(now + 2 * second)).unwrap().1, 2 * second);
    }
}
