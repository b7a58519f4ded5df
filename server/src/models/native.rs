//! A model that this process runs itself, alone or as a committee, and its potentials for each device.

use std::sync::Arc;

use mlipd_atoms::{Card, Potential, Precision};
use mlipd_engine::cpu::{self, Footprint, Goal, InstructionSet};
use mlipd_engine::gpu::{self, Gpu, Loaded};
use mlipd_models::Definition;
use mlipd_models::source::{Licence, Source};
use mlipd_physics::{ani, emle};

use super::committee::{self, Committee};
use crate::LoadError;

pub(crate) struct Native {
    pub card: Card,
    members: Vec<(Card, Definition)>,
}

impl Native {
    /// Reads the files, fetching them if need be. Several make a committee.
    pub fn load(name: &str, sources: &[Source], precision: Precision) -> Result<Self, LoadError> {
        let load = |source: &Source| {
            let model = source.load().map_err(|error| LoadError::Source { origin: source.to_string(), error })?;
            if model.licence == Some(Licence::Academic) {
                tracing::warn!("the licence of {source} is academic: it forbids commercial use");
            }
            Ok((model.card(name, precision), model.definition))
        };
        let members = sources.iter().map(load).collect::<Result<Vec<_>, _>>()?;
        let card = match &members[..] {
            [(card, _)] => card.clone(),
            _ => committee::card(&members.iter().map(|(card, _)| card.clone()).collect::<Vec<_>>())
                .map_err(|reason| LoadError::Committee { model: name.to_owned(), reason })?,
        };
        Ok(Self { card, members })
    }

    pub fn has_kinks(&self) -> bool {
        self.members.iter().any(|(_, definition)| definition.has_kinks())
    }

    /// Whether its embeddings are the descriptors that EMLE reads.
    pub fn describes_for_emle(&self) -> bool {
        matches!(&self.members[..], [(_, Definition::Ani(model))] if emle::reads_descriptors_of(model))
    }

    fn join(&self, mut potentials: Vec<Box<dyn Potential>>) -> Box<dyn Potential> {
        match potentials.len() {
            1 => potentials.remove(0),
            _ => Box::new(Committee::new(&self.card, self.members.iter().map(|(card, _)| card).zip(potentials))),
        }
    }

    /// Several that share their weights.
    pub fn on_cpu<const N: usize>(
        &self,
        precision: Precision,
        isa: InstructionSet,
        goal: Goal,
    ) -> ([Box<dyn Potential>; N], Footprint) {
        let (mut copies, mut all) = (std::array::from_fn(|_| Vec::new()), Footprint { atom: 0, edge: 0 });
        for (_, definition) in &self.members {
            let (potentials, footprint) = match definition {
                Definition::Program(program) => cpu::potentials(program.clone(), precision, isa, goal, N),
                Definition::Ani(model) => {
                    let (potentials, (atom, edge)) = match goal {
                        Goal::Forces => (ani::potentials(model, precision, isa, N), ani::footprint()),
                        Goal::Embeddings => (
                            (0..N).map(|_| ani::embedder(model, precision, isa)).collect(),
                            ani::embedder_footprint(model),
                        ),
                    };
                    (potentials, Footprint { atom, edge })
                }
            };
            copies.iter_mut().zip(potentials).for_each(|(copy, potential)| copy.push(potential));
            all = Footprint { atom: all.atom + footprint.atom, edge: all.edge + footprint.edge };
        }
        (copies.map(|copy| self.join(copy)), all)
    }

    /// None if only the CPU can run it. A committee has the least batch of its members, and the first one's agreement.
    pub fn on_gpu(&self, gpu: &Arc<Gpu>) -> Result<Option<Loaded>, gpu::LoadError> {
        let Some(programs) = self.members.iter().map(|(_, each)| each.program()).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let all = programs.into_iter().map(|program| gpu::load(program, self.card.precision, gpu));
        let all = all.collect::<Result<Vec<_>, _>>()?;
        let least = |size: fn(&Loaded) -> usize| all.iter().map(size).min().unwrap_or(0);
        let (batch_atoms, batch_edges, agreement) =
            (least(|one| one.batch_atoms), least(|one| one.batch_edges), all[0].agreement);
        let potential = self.join(all.into_iter().map(|one| one.potential).collect());
        Ok(Some(Loaded { potential, batch_atoms, batch_edges, agreement }))
    }
}
