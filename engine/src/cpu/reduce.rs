//! From readouts and edge gradients to energies, forces and stress: in float64, in each structure's own order.

use mlipd_atoms::vector::{Vector, add, norm, scale, subtract};
use mlipd_atoms::{Prediction, System};
use mlipd_kernels::cpu::Real;

use super::plan::Plan;
use super::rows::{Outputs, Rows};
use crate::repulsion;

/// The pairs of axes in Voigt's order.
const VOIGT: [[usize; 2]; 6] = [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]];

/// The sums over one atom's edges, and the forces on everything.
struct Sums {
    forces: Vec<Vector>,
    own: Vector,
    /// dE/dε, not yet symmetric.
    virial: [Vector; 3],
}

impl Sums {
    /// Adds an edge along `vector`, on which the energy has the `gradient`.
    fn add(&mut self, neighbour: u32, vector: Vector, gradient: Vector) {
        self.own = add(self.own, gradient);
        self.forces[neighbour as usize] = subtract(self.forces[neighbour as usize], gradient);
        self.virial = [0, 1, 2].map(|axis| add(self.virial[axis], scale(gradient, vector[axis])));
    }
}

/// The prediction for the batch's system at an index.
pub(super) fn prediction<T: Real>(
    plan: &Plan<T>,
    all: &Rows<T>,
    outputs: &Outputs<T>,
    (index, system): (usize, &System),
) -> Prediction {
    let (rows, edges) = (&all.of_atoms[index], all.geometry());
    let (program, atoms) = (&plan.program, system.structure.atoms());
    let mut energies = vec![0.0; atoms];
    let mut sums = Sums { forces: vec![[0.0; 3]; atoms], own: [0.0; 3], virial: [[0.0; 3]; 3] };
    let element = |atom: usize| (all.members[rows[atom] as usize].kind.element, system.structure.numbers()[atom]);
    let longest =
        program.repulsion.iter().flat_map(|zbl| &zbl.radii).fold(0.0, |longest: f64, &radius| longest.max(radius));
    for atom in system.neighbours.spatial_order().iter().map(|&atom| atom as usize) {
        let row = rows[atom] as usize;
        let (factor, offset) = program.rescaling(all.members[row].kind);
        let mut energy = outputs.energies[row];
        for edge in edges.offsets[row]..edges.offsets[row + 1] {
            let vector = scale(edges.directions[edge].map(T::as_f64), edges.lengths[edge]);
            let neighbour = all.members[edges.neighbours[edge] as usize].atom;
            sums.add(neighbour, vector, outputs.gradients[edge].map(T::as_f64));
        }
        if let Some(zbl) = &program.repulsion {
            let reach = zbl.radii[element(atom).0] + longest;
            for neighbour in system.neighbours.of(atom).iter().filter(|neighbour| norm(neighbour.vector) < reach) {
                let (pair, distance) = ([atom, neighbour.atom as usize].map(element), norm(neighbour.vector));
                if let Some(half) = repulsion::half_pair(zbl, pair, distance) {
                    energy += half.value;
                    sums.add(neighbour.atom, neighbour.vector, scale(neighbour.vector, factor * half.slope / distance));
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
