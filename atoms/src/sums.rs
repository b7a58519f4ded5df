//! From atoms' energies and edges' gradients to a prediction: in float64, in each structure's own order.

use std::collections::BTreeMap;

use crate::vector::{Vector, add, scale, subtract};
use crate::{Array, Output, Prediction, System};

/// The pairs of axes in Voigt's order.
pub const VOIGT: [[usize; 2]; 6] = [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]];

/// dE/dε, not yet symmetric.
type Virial = [Vector; 3];

fn accumulate(sum: &mut Virial, term: Virial, factor: f64) {
    *sum = [0, 1, 2].map(|axis| add(sum[axis], scale(term[axis], factor)));
}

/// The two parts of an atom's energy.
#[derive(Debug, Clone, Copy)]
pub struct AtomEnergy {
    /// What the model takes as its zero.
    pub reference: f64,
    /// The rest.
    pub interaction: f64,
}

/// The sums over one atom's edges, and the forces on everything.
pub struct Sums {
    atom: usize,
    own: Vector,
    forces: Vec<Vector>,
    virial: Virial,
    /// Each atom's, if they are wanted.
    virials: Option<Vec<Virial>>,
}

impl Sums {
    /// `visit` is called for each atom. It adds that atom's gradients, and returns its energy.
    pub fn predict(system: &System, mut visit: impl FnMut(usize, &mut Self) -> AtomEnergy) -> Prediction {
        let (atoms, volume) = (system.structure.atoms(), system.structure.cell().volume());
        let virials =
            (system.outputs.has(Output::Stresses) && volume.is_some()).then(|| vec![Virial::default(); atoms]);
        let (own, virial) = Default::default();
        let mut sums = Self { atom: 0, own, forces: vec![[0.0; 3]; atoms], virial, virials };
        let (mut energies, mut total_interaction) = (vec![0.0; atoms], 0.0);
        for atom in system.neighbours.spatial_order().iter().map(|&atom| atom as usize) {
            sums.atom = atom;
            let AtomEnergy { reference, interaction } = visit(atom, &mut sums);
            energies[atom] = reference + interaction;
            total_interaction += interaction;
            sums.forces[atom] = add(sums.forces[atom], std::mem::take(&mut sums.own));
        }
        let stress = |virial: Virial, volume: f64| VOIGT.map(|[a, b]| (virial[a][b] + virial[b][a]) / (2.0 * volume));
        let mut arrays = BTreeMap::new();
        if let Some((virials, volume)) = sums.virials.zip(volume) {
            let values = virials.into_iter().flat_map(|virial| stress(virial, volume)).collect();
            arrays.insert(Output::Stresses, Array::new(&[atoms, 6], values));
        }
        if system.outputs.has(Output::InteractionEnergy) {
            arrays.insert(Output::InteractionEnergy, Array::scalar(total_interaction));
        }
        let stress = volume.map(|volume| stress(sums.virial, volume));
        Prediction { energy: compensated_sum(&energies), energies, forces: sums.forces, stress, arrays }
    }

    /// Adds an edge of the atom along `vector`, by which the energy has the `gradient`.
    #[inline]
    pub fn add_edge(&mut self, neighbour: u32, vector: Vector, gradient: Vector) {
        let (neighbour, virial) = (neighbour as usize, vector.map(|length| scale(gradient, length)));
        self.own = add(self.own, gradient);
        self.forces[neighbour] = subtract(self.forces[neighbour], gradient);
        accumulate(&mut self.virial, virial, 1.0);
        if let Some(virials) = &mut self.virials {
            accumulate(&mut virials[self.atom], virial, 0.5);
            accumulate(&mut virials[neighbour], virial, 0.5);
        }
    }

    /// Adds what a device has summed for the atom: its force, and then its virial row by row.
    pub fn add_atom(&mut self, sums: impl Fn(usize) -> f64) {
        let vector = |row: usize| [0, 1, 2].map(|axis| sums(3 * row + axis));
        let virial = [1, 2, 3].map(vector);
        self.own = add(self.own, vector(0));
        accumulate(&mut self.virial, virial, 1.0);
        if let Some(virials) = &mut self.virials {
            accumulate(&mut virials[self.atom], virial, 1.0);
        }
    }
}

/// Kahan's sum. A plain one loses 1e-5 eV on 100,000 atoms whose reference energies are large.
fn compensated_sum(values: &[f64]) -> f64 {
    let (mut sum, mut lost) = (0.0, 0.0);
    for value in values {
        let next = sum + (value - lost);
        (lost, sum) = ((next - sum) - (value - lost), next);
    }
    sum
}
