//! From a network's readouts to a prediction, with the program's constants and its repulsion.

use mlipd_atoms::vector::{norm, scale};
use mlipd_atoms::{AtomEnergy, Prediction, Sums, System};
use mlipd_models::Program;

use crate::per_kind::kind_of;
use crate::repulsion;

/// The sum of an atom's readouts, and that of its reference readouts.
pub(crate) type Readouts = [f64; 2];

/// The value of each property, and its derivative by each atom's number. `own` gives that by property and atom.
pub(crate) fn properties(
    program: &Program,
    system: &System,
    own: impl Fn(usize, usize) -> f64,
) -> (Vec<f64>, Vec<Vec<f64>>) {
    let numbers = system.structure.numbers();
    let each = |index: usize| Vec::from_iter((0..numbers.len()).map(|atom| own(index, atom)));
    program.properties.iter().enumerate().map(|(index, property)| property.evaluate(numbers, &each(index))).unzip()
}

/// `network` adds an atom's gradients to the sums.
pub(crate) fn prediction(
    program: &Program,
    system: &System,
    network: impl Fn(usize, &mut Sums) -> Readouts,
) -> Prediction {
    let kinds: Vec<_> = (0..system.structure.atoms()).map(|atom| kind_of(program, system, atom)).collect();
    let element = |atom: usize| (kinds[atom].element, system.structure.numbers()[atom]);
    let longest =
        program.repulsion.iter().flat_map(|zbl| &zbl.radii).fold(0.0, |longest: f64, &radius| longest.max(radius));
    Sums::predict(system, |atom, sums| {
        let (constants, [mut energy, reference]) = (program.rescaling(kinds[atom]), network(atom, sums));
        if let Some(zbl) = &program.repulsion {
            let reach = zbl.radii[element(atom).0] + longest;
            for neighbour in system.neighbours.of(atom).iter().filter(|neighbour| norm(neighbour.vector) < reach) {
                let (pair, distance) = ([atom, neighbour.atom as usize].map(element), norm(neighbour.vector));
                if let Some(half) = repulsion::half_pair(zbl, pair, distance) {
                    energy += half.value;
                    let gradient = scale(neighbour.vector, constants.scale * half.slope / distance);
                    sums.add_edge(neighbour.atom, neighbour.vector, gradient);
                }
            }
        }
        AtomEnergy {
            reference: constants.reference + reference,
            interaction: constants.shift + constants.scale * energy,
        }
    })
}
