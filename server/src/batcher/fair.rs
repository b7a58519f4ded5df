//! A line in which clients take turns by cost, and so do the flows of each.
//!
//! Each level is start-time fair queueing (Goyal, Vin and Cheng, SIGCOMM 1996): next comes whoever has had the least,
//! and nobody saves up by being away. A simulation that asks for less than its share therefore never waits behind a
//! bulk job.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::Party;

/// Members that are each a `Q`, in the order of what they have had.
#[derive(Default)]
struct Turns<Q> {
    /// What the latest to be served had had before.
    now: u64,
    members: HashMap<u64, Member<Q>>,
    /// What each has had and its key, for those with something waiting and for the others.
    ready: BTreeSet<(u64, u64)>,
    resting: BTreeSet<(u64, u64)>,
}

#[derive(Default)]
struct Member<Q> {
    had: u64,
    /// The cost of what it has waiting.
    waiting: u64,
    inner: Q,
}

/// What happens to an entry of some cost.
#[derive(Clone, Copy)]
enum Change {
    Comes(u64),
    Served(u64),
    Leaves(u64),
}

impl<Q: Default> Turns<Q> {
    fn next(&self) -> Option<(u64, &Q)> {
        self.ready.first().map(|&(_, key)| (key, &self.members[&key].inner))
    }

    fn change<R>(&mut self, key: u64, change: Change, within: impl FnOnce(&mut Q) -> R) -> R {
        let member = self.members.entry(key).or_default();
        if member.waiting == 0 { &mut self.resting } else { &mut self.ready }.remove(&(member.had, key));
        member.had = member.had.max(self.now);
        match change {
            Change::Comes(cost) => member.waiting += cost,
            Change::Leaves(cost) => member.waiting -= cost,
            Change::Served(cost) => {
                (self.now, member.had, member.waiting) = (member.had, member.had + cost, member.waiting - cost);
            }
        }
        let result = within(&mut member.inner);
        if member.waiting == 0 { &mut self.resting } else { &mut self.ready }.insert((member.had, key));
        // One that rests is remembered until the others have caught up with it.
        while let Some(&(had, key)) = self.resting.first()
            && (had <= self.now || self.ready.is_empty())
        {
            self.resting.pop_first();
            self.members.remove(&key);
        }
        result
    }
}

/// An entry's place.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ticket {
    party: Party,
    number: u64,
    cost: u64,
}

/// Entries by their numbers, with their costs. They are boxed, because a node has room for eleven and mostly holds one.
type Flow<T> = BTreeMap<u64, (u64, Box<T>)>;

pub(super) struct Fair<T> {
    clients: Turns<Turns<Flow<T>>>,
    tickets: u64,
    waiting: u64,
}

impl<T> Default for Fair<T> {
    fn default() -> Self {
        Self { clients: Turns::default(), tickets: 0, waiting: 0 }
    }
}

impl<T> Fair<T> {
    /// The cost must not be zero.
    pub fn push(&mut self, party: Party, cost: u64, item: T) -> Ticket {
        let number = self.tickets;
        (self.tickets, self.waiting) = (number + 1, self.waiting + cost);
        self.change(party, Change::Comes(cost), |flow| flow.insert(number, (cost, Box::new(item))));
        Ticket { party, number, cost }
    }

    /// Takes the next, if it is `wanted`.
    pub fn pop_if(&mut self, wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let (ticket, _) = self.next().filter(|(_, item)| wanted(item))?;
        self.take(ticket, Change::Served(ticket.cost))
    }

    pub fn peek(&self) -> Option<&T> {
        self.next().map(|(_, item)| item)
    }

    /// Takes an entry out, if it is still there, at no cost to its owner.
    pub fn withdraw(&mut self, ticket: Ticket) -> Option<T> {
        let flows = &self.clients.members.get(&ticket.party.client)?.inner;
        flows.members.get(&ticket.party.flow)?.inner.get(&ticket.number)?;
        self.take(ticket, Change::Leaves(ticket.cost))
    }

    /// About the cost of all that would be served before a new entry, if the others keep their places filled.
    pub fn ahead(&self, party: Party, cost: u64) -> u64 {
        let (clients, client) = (self.clients.ready.len() as u64, self.clients.members.get(&party.client));
        let own = client.map_or(0, |Member { waiting, inner: flows, .. }| {
            let flow = flows.members.get(&party.flow).map_or(0, |flow| flow.waiting);
            let turns = |cost: u64| cost.saturating_mul(flows.ready.len() as u64);
            turns(flow + cost).min(*waiting).max(turns(flow))
        });
        own.saturating_add(cost).saturating_mul(clients).min(self.waiting).max(own)
    }

    fn next(&self) -> Option<(Ticket, &T)> {
        let (client, flows) = self.clients.next()?;
        let (flow, entries) = flows.next()?;
        let (&number, (cost, item)) = entries.first_key_value()?;
        Some((Ticket { party: Party { client, flow }, number, cost: *cost }, item))
    }

    fn take(&mut self, ticket: Ticket, change: Change) -> Option<T> {
        self.waiting -= ticket.cost;
        self.change(ticket.party, change, |flow| flow.remove(&ticket.number)).map(|(_, item)| *item)
    }

    fn change<R>(&mut self, party: Party, change: Change, within: impl FnOnce(&mut Flow<T>) -> R) -> R {
        self.clients.change(party.client, change, |flows| flows.change(party.flow, change, within))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_get_equal_shares_whatever_their_flows_and_costs() {
        let (many, few, mut random) = (Party::new("many"), Party::new("few"), fastrand::Rng::with_seed(0));
        let (flows, mut line) = ([many, many.another_flow(), many.another_flow(), few], Fair::default());
        for (index, most) in [2, 30, 100, 10].into_iter().enumerate() {
            for cost in (0..20_000).map(|_| random.u64(1..most)) {
                line.push(flows[index], cost, (index, cost));
            }
        }
        let mut had = [0; 4];
        while had.iter().sum::<u64>() < 60_000 {
            let (index, cost) = line.pop_if(|_| true).unwrap();
            had[index] += cost;
        }
        assert!(had.iter().zip([10_000, 10_000, 10_000, 30_000]).all(|(a, b)| a.abs_diff(b) <= 100), "{had:?}");
    }

    #[test]
    fn one_request_at_a_time_passes_a_backlog_but_gets_no_more_than_its_share() {
        let (bulk, mut line) = (Party::new(()), Fair::default());
        let simulation = bulk.another_flow();
        (0..100).for_each(|_| _ = line.push(bulk, 1, 'b'));
        let mut served = String::new();
        while served.len() < 13 {
            if served.len() == 3 || served.ends_with('s') {
                line.push(simulation, 3, 's');
            }
            served.extend(line.pop_if(|_| true));
        }
        assert_eq!(served, "bbbsbbbsbbbsb");
    }

    #[test]
    fn every_entry_comes_out_once_and_nothing_is_remembered() {
        let (mut random, mut line) = (fastrand::Rng::with_seed(1), Fair::default());
        let (mut tickets, mut out) = (Vec::new(), Vec::new());
        for _ in 0..20_000 {
            let (client, flow) = (random.u64(..4), random.u64(..6));
            match random.u8(..5) {
                0 => out.extend(line.pop_if(|_| true)),
                1 | 2 if !tickets.is_empty() => out.extend(line.withdraw(tickets[random.usize(..tickets.len())])),
                _ => tickets.push(line.push(Party { client, flow }, random.u64(1..9), tickets.len())),
            }
        }
        out.extend(std::iter::from_fn(|| line.pop_if(|_| true)));
        out.sort_unstable();
        assert!(out.into_iter().eq(0..tickets.len()));
        assert!(line.waiting == 0 && line.clients.members.is_empty() && line.clients.resting.is_empty());
    }
}
