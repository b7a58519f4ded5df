//! A model in the form that the kernels take.

use mlipd_atoms::vector::norm;
use mlipd_atoms::{DeviceError, Embedding, System};
use mlipd_fused::cpu::descriptor::{Constants, Descriptor, Environment, Shell};
use mlipd_fused::cpu::ensemble::{Ensemble, Layer};
use mlipd_fused::cpu::{InstructionSet, Real};
use mlipd_models::ani::{self, Ani, Gaussians};

use crate::units::HARTREE;

/// An atom's work grows as the square of its neighbours within the angular cutoff. Diamond has 28 within 3.5 Å.
pub(crate) const MAX_ANGULAR_NEIGHBOURS: usize = 512;

/// The descriptor, for the atoms of a system.
pub(super) struct Describer {
    pub descriptor: Descriptor,
    pub isa: InstructionSet,
    /// By atomic number.
    species: Vec<Option<usize>>,
    angular_cutoff: f64,
}

impl Describer {
    pub fn new(ani: &Ani, isa: InstructionSet) -> Self {
        let [radial, angular] = [&ani.radial, &ani.angular].map(|gaussians| {
            let Gaussians { cutoff, etas, shifts } = gaussians.clone();
            Shell { cutoff, etas, shifts }
        });
        let (zetas, angles) = (ani.zetas.clone(), ani.angles.clone());
        let descriptor = Descriptor::new(Constants { species: ani.elements.len(), radial, angular, zetas, angles });
        let numbers = 0..=ani.elements.iter().copied().max().unwrap_or(0);
        let species = numbers.map(|number| ani.elements.iter().position(|&element| element == number)).collect();
        Self { descriptor, isa, species, angular_cutoff: ani.angular.cutoff }
    }

    pub fn species(&self, system: &System, atom: usize) -> usize {
        self.species[system.structure.numbers()[atom] as usize].expect("the card has checked the elements")
    }

    pub fn arrange(&self, system: &System, atom: usize, environment: &mut Environment) {
        let neighbours = system.neighbours.of(atom).iter();
        environment.arrange(&self.descriptor, neighbours.map(|to| (self.species(system, to.atom as usize), to.vector)));
    }

    pub fn check_density(&self, batch: &[System]) -> Result<(), DeviceError> {
        let limit = MAX_ANGULAR_NEIGHBOURS;
        let lists =
            batch.iter().flat_map(|system| (0..system.structure.atoms()).map(|atom| system.neighbours.of(atom)));
        for list in lists.filter(|list| list.len() > limit) {
            let neighbours = list.iter().filter(|neighbour| norm(neighbour.vector) < self.angular_cutoff).count();
            if neighbours > limit {
                return Err(DeviceError::TooDense { neighbours, limit });
            }
        }
        Ok(())
    }
}

pub(super) struct Plan<T> {
    pub describer: Describer,
    pub embedding: Embedding,
    /// For each species.
    pub ensembles: Vec<Ensemble<T>>,
    /// For each species, in eV.
    pub self_energies: Vec<f64>,
    pub members: usize,
    /// From the sum over the members to their mean in eV.
    pub scale: f64,
}

impl<T: Real> Plan<T> {
    pub fn new(ani: &Ani, describer: Describer) -> Self {
        let values = |index: usize| ani.parameters[index].values.iter().collect();
        let layer = |layer: &ani::Layer| Layer { weights: values(layer.weights), biases: values(layer.biases) };
        let ensemble = |species: usize| {
            let members: Vec<_> =
                ani.members.iter().map(|member| member[species].iter().map(layer).collect()).collect();
            Ensemble::new(ani.embedding().size(), &members, Ani::CELU_ALPHA)
        };
        Self {
            describer,
            embedding: ani.embedding(),
            ensembles: (0..ani.elements.len()).map(ensemble).collect(),
            self_energies: ani.self_energies.iter().map(|energy| energy * HARTREE).collect(),
            members: ani.members.len(),
            scale: HARTREE / ani.members.len() as f64,
        }
    }
}
