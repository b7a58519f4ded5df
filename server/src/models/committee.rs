//! Several models as one: the mean of their predictions, and how far they disagree.

use std::borrow::Cow;

use mlipd_atoms::{Array, Card, DeviceError, NeighbourList, Output, Outputs, Potential, Prediction, System};
use mlipd_models::source::hexadecimal;
use sha2::{Digest, Sha256};

const SPREADS: Outputs = Outputs::of(&[Output::EnergySpread, Output::ForcesSpread]);

/// What a committee covers, which is what all its `members` do. The error says why they make none.
pub(super) fn card(members: &[Card]) -> Result<Card, &'static str> {
    let (mut card, mut hash) = (members[0].clone(), Sha256::new());
    let sole_heads = members.iter().all(|member| member.heads.len() == 1);
    for (index, member) in members.iter().enumerate() {
        if members[..index].iter().any(|other| other.sha256 == member.sha256) {
            return Err("two of them are the same");
        }
        if member.conditions != card.conditions {
            return Err("they read the charge and the spin in different ways");
        }
        card.elements.retain(|element| member.elements.contains(element));
        card.heads.retain(|head| sole_heads || member.heads.contains(head));
        card.cutoff = Some(card.reach().max(member.reach()));
        card.outputs = card.outputs.intersection(member.outputs);
        hash.update(&member.sha256);
    }
    let distinct = |mut words: Vec<&str>| {
        words.sort_unstable();
        words.dedup();
        words.join(", ")
    };
    card.architecture = distinct(members.iter().map(|member| &*member.architecture).collect());
    if members.iter().any(|member| member.licence.is_some()) {
        card.licence =
            Some(distinct(members.iter().map(|member| member.licence.as_deref().unwrap_or("unknown")).collect()));
    }
    card.sha256 = hexadecimal(&hash.finalize());
    // Each member has learnt its own features, so their mean would mean nothing.
    card.outputs = card.outputs.without(Outputs::EMBEDDINGS.union(Outputs::PROPERTIES)).union(SPREADS);
    (card.embedding, card.properties) = Default::default();
    card.members = members.len();
    match (card.elements.is_empty(), card.heads.is_empty()) {
        (true, _) => Err("they have no element in common"),
        (_, true) => Err("they have no head in common"),
        _ => Ok(card),
    }
}

struct Member {
    potential: Box<dyn Potential>,
    /// Its index of each of the committee's heads.
    heads: Vec<usize>,
    /// Its own, if that is shorter than the committee's.
    cutoff: Option<f64>,
}

pub(super) struct Committee(Vec<Member>);

impl Committee {
    pub fn new<'a>(card: &Card, members: impl Iterator<Item = (&'a Card, Box<dyn Potential>)>) -> Self {
        let member = |(own, potential): (&Card, _)| Member {
            potential,
            heads: card
                .heads
                .iter()
                .map(|head| own.heads.iter().position(|known| known == head).unwrap_or(0))
                .collect(),
            cutoff: own.cutoff.filter(|&cutoff| cutoff < card.reach()),
        };
        Self(members.map(member).collect())
    }
}

impl Member {
    /// The batch as this member would get it if it were served alone.
    fn view<'a>(&self, batch: &'a [System]) -> Cow<'a, [System]> {
        if self.cutoff.is_none() && batch.iter().all(|system| self.heads[system.head] == system.head) {
            return batch.into();
        }
        let own = |System { structure, neighbours, head, outputs }: &System| {
            let search = |cutoff| NeighbourList::new(structure, cutoff, usize::MAX).expect("a wider search has passed");
            let neighbours = self.cutoff.map_or_else(|| neighbours.clone(), search);
            System { structure: structure.clone(), neighbours, head: self.heads[*head], outputs: *outputs }
        };
        batch.iter().map(own).collect()
    }
}

impl Potential for Committee {
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        let mut opinions = vec![Vec::new(); batch.len()];
        for member in &self.0 {
            let predictions = member.potential.evaluate(&member.view(batch), threads)?;
            opinions.iter_mut().zip(predictions).for_each(|(all, prediction)| all.push(prediction));
        }
        Ok(opinions.iter().map(|all| combine(all)).collect())
    }

    fn release(&self) {
        self.0.iter().for_each(|member| member.potential.release());
    }
}

fn mean(all: &[Prediction], part: impl Fn(&Prediction) -> &[f64]) -> Vec<f64> {
    (0..part(&all[0]).len()).map(|n| all.iter().map(|one| part(one)[n]).sum::<f64>() / all.len() as f64).collect()
}

/// The mean, and the standard deviation about it: over the number of members, not one less.
fn moments(all: &[Prediction], part: impl Fn(&Prediction) -> &[f64]) -> [Vec<f64>; 2] {
    let means = mean(all, &part);
    let squares =
        means.iter().enumerate().map(|(n, mean)| all.iter().map(|one| (part(one)[n] - mean).powi(2)).sum::<f64>());
    let deviations = squares.map(|sum| (sum / all.len() as f64).sqrt()).collect();
    [means, deviations]
}

fn combine(all: &[Prediction]) -> Prediction {
    let [energy, energy_spread] = moments(all, |one| std::slice::from_ref(&one.energy));
    let [forces, forces_spread] = moments(all, |one| one.forces.as_flattened());
    let arrays = all[0]
        .arrays
        .iter()
        .map(|(output, first)| (*output, Array::new(&first.shape, mean(all, |one| &one.arrays[output].values))));
    let spreads = [
        (Output::EnergySpread, Array::new(&[], energy_spread)),
        (Output::ForcesSpread, Array::new(&[forces.len() / 3, 3], forces_spread)),
    ];
    Prediction {
        energy: energy[0],
        energies: mean(all, |one| &one.energies),
        forces: forces.as_chunks().0.to_vec(),
        stress: mean(all, |one| one.stress.as_ref().map_or(&[], |stress| stress)).try_into().ok(),
        arrays: arrays.chain(spreads).collect(),
    }
}
