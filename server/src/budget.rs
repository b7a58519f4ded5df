//! A bounded amount of something, of which no client can take all.
//!
//! A flow may take more while what it holds and what its client holds are together less than what is free
//! (after Choudhury and Hahne's dynamic thresholds, IEEE/ACM Trans. Networking 6, 130, 1998). So a lone flow gets a
//! third, a lone client a half, and a newcomer finds room. The size of the last share plays no part, lest small
//! ones starve a large one: the total can pass the capacity by that one share.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use crate::{Party, lock};

#[derive(Debug)]
pub(crate) struct Budget {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    total: usize,
    clients: HashMap<u64, usize>,
    flows: HashMap<u64, usize>,
    waiting: Vec<(Party, oneshot::Sender<()>)>,
    /// Since those that wait were last looked at.
    returned: usize,
}

/// Some of a budget, which goes back when this is dropped.
#[derive(Debug)]
pub(crate) struct Share {
    budget: Arc<Budget>,
    party: Party,
    amount: usize,
}

impl State {
    fn admits(&self, party: Party, capacity: usize) -> bool {
        let held = self.clients.get(&party.client).unwrap_or(&0) + self.flows.get(&party.flow).unwrap_or(&0);
        held + self.total < capacity
    }
}

impl Budget {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, state: Mutex::default() })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn held(&self) -> usize {
        lock(&self.state).total
    }

    pub fn try_take(self: &Arc<Self>, party: Party, amount: usize) -> Option<Share> {
        let mut state = lock(&self.state);
        state.admits(party, self.capacity).then(|| self.grant(&mut state, party, amount))
    }

    pub async fn take(self: &Arc<Self>, party: Party, amount: usize) -> Share {
        loop {
            let woken = {
                let mut state = lock(&self.state);
                if state.admits(party, self.capacity) {
                    return self.grant(&mut state, party, amount);
                }
                if state.waiting.len() == state.waiting.capacity() {
                    state.waiting.retain(|(_, wake)| !wake.is_closed());
                }
                let (wake, woken) = oneshot::channel();
                state.waiting.push((party, wake));
                woken
            };
            drop(woken.await);
        }
    }

    /// For what exists already, and can only be counted.
    pub fn charge(self: &Arc<Self>, party: Party, amount: usize) -> Share {
        self.grant(&mut lock(&self.state), party, amount)
    }

    fn grant(self: &Arc<Self>, state: &mut State, party: Party, amount: usize) -> Share {
        state.total += amount;
        *state.clients.entry(party.client).or_default() += amount;
        *state.flows.entry(party.flow).or_default() += amount;
        Share { budget: self.clone(), party, amount }
    }
}

impl Share {
    pub fn amount(&self) -> usize {
        self.amount
    }
}

/// Whether that was the last that `key` held.
fn give_back(holdings: &mut HashMap<u64, usize>, key: u64, amount: usize) -> bool {
    let Entry::Occupied(mut held) = holdings.entry(key) else { return true };
    *held.get_mut() -= amount;
    *held.get() == 0 && held.remove() == 0
}

impl Drop for Share {
    fn drop(&mut self) {
        let (capacity, mut state) = (self.budget.capacity, lock(&self.budget.state));
        state.total -= self.amount;
        state.returned += self.amount;
        give_back(&mut state.clients, self.party.client, self.amount);
        // A thousand may be waiting, too many to look at for every share.
        if give_back(&mut state.flows, self.party.flow, self.amount) || state.returned >= capacity / 256 {
            let mut waiting = std::mem::take(&mut state.waiting);
            // Dropping its sender wakes a task.
            waiting.retain(|(party, _)| !state.admits(*party, capacity));
            (state.waiting, state.returned) = (waiting, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn each_leaves_room_for_the_next_and_all_of_it_returns() {
        let (budget, bulk) = (Budget::new(90), Party::new("bulk"));
        let all = |party| std::iter::from_fn(|| budget.try_take(party, 1)).collect::<Vec<_>>();
        let shares = [bulk, bulk.another_flow(), Party::new("other")].map(all);
        assert_eq!(shares.each_ref().map(Vec::len), [30, 10, 17]);
        drop(shares);
        let state = lock(&budget.state);
        assert!(state.total == 0 && state.clients.is_empty() && state.flows.is_empty());
    }

    #[test]
    fn one_that_waits_gets_its_share_however_large() {
        let (budget, party) = (Budget::new(90), Party::new(()));
        let first = budget.try_take(party, 30).unwrap();
        let mut second = pin!(budget.take(party, 1000));
        assert!(second.as_mut().now_or_never().is_none());
        drop(first);
        assert_eq!(second.now_or_never().map(|_share| budget.held()), Some(1000));
    }
}
