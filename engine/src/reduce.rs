//! From readouts and edge gradients to energies, forces and stress: in float64, in each structure's own order.

use mlipd_atoms::vector::{Vector, add, norm, scale, subtract};
use mlipd_atoms::{Prediction, System};
use mlipd_models::Program;

use crate::per_kind::kind_of;
use crate::repulsion;

/// The pairs of axes in Voigt's order.
const VOIGT: [[usize; 2]; 6] = [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]];

/// The sums over one atom's edges, and the forces on everything.
pub(crate) struct Sums {
    forces: Vec<Vector>,
    own: Vector,
    /// dE/dε, not yet symmetric.
    virial: [Vector; 3],
}

impl Sums {
    /// Adds an edge along `vector`, on which the energy has the `gradient`.
    pub fn add_edge(&mut self, neighbour: u32, vector: Vector, gradient: Vector) {
        self.own = add(self.own, gradient);
        self.forces[neighbour as usize] = subtract(self.forces[neighbour as usize], gradient);
        self.virial = [0, 1, 2].map(|axis| add(self.virial[axis], scale(gradient, vector[axis])));
    }

    /// Adds what a device has summed for the atom: its force, and then its virial row by row.
    #[cfg(any(feature = "gpu", feature = "tensor"))]
    pub fn add_atom(&mut self, sums: impl Fn(usize) -> f64) {
        let vector = |row: usize| [0, 1, 2].map(|axis| sums(3 * row + axis));
        self.own = add(self.own, vector(0));
        self.virial = [0, 1, 2].map(|axis| add(self.virial[axis], vector(1 + axis)));
    }
}

/// `network` adds an atom's gradients to the sums, and returns the sum of its readouts.
pub(crate) fn prediction(program: &Program, system: &System, network: impl Fn(usize, &mut Sums) -> f64) -> Prediction {
    let atoms = system.structure.atoms();
    let kinds: Vec<_> = (0..atoms).map(|atom| kind_of(program, system, atom)).collect();
    let mut energies = vec![0.0; atoms];
    let mut sums = Sums { forces: vec![[0.0; 3]; atoms], own: [0.0; 3], virial: [[0.0; 3]; 3] };
    let element = |atom: usize| (kinds[atom].element, system.structure.numbers()[atom]);
    let longest =
        program.repulsion.iter().flat_map(|zbl| &zbl.radii).fold(0.0, |longest: f64, &radius| longest.max(radius));
    for atom in system.neighbours.spatial_order().iter().map(|&atom| atom as usize) {
        let (factor, offset) = program.rescaling(kinds[atom]);
        let mut energy = network(atom, &mut sums);
        if let Some(zbl) = &program.repulsion {
            let reach = zbl.radii[element(atom).0] + longest;
            for neighbour in system.neighbours.of(atom).iter().filter(|neighbour| norm(neighbour.vector) < reach) {
                let (pair, distance) = ([atom, neighbour.atom as usize].map(element), norm(neighbour.vector));
                if let Some(half) = repulsion::half_pair(zbl, pair, distance) {
                    energy += half.value;
                    sums.add_edge(
                        neighbour.atom,
                        neighbour.vector,
                        scale(neighbour.vector, factor * half.slope / distance),
                    );
                }
            }
        }
        energies[atom] = offset + factor * energy;
        sums.forces[atom] = add(sums.forces[atom], std::mem::take(&mut sums.own));
    }
    let Sums { forces, virial, .. } = sums;
    let stress = system
        .structure
        .cell()
        .volume()
        .map(|volume| VOIGT.map(|[a, b]| (virial[a][b] + virial[b][a]) / (2.0 * volume)));
    Prediction { energy: compensated_sum(&energies), energies, forces, stress }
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
