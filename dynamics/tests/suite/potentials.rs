//! Cheap pair potentials. `fixtures/make_ase.py` has the same for ASE.

use std::f64::consts::TAU;

use mlipd_atoms::Structure;
use mlipd_atoms::vector::{Vector, add, combine, cross, determinant, dot, norm, scale, subtract};

pub type Load = (Vec<Vector>, Option<[f64; 6]>);
pub type Potential = fn(&Structure) -> Load;

const CUTOFF: f64 = 4.0;

fn morse(r: f64, depth: f64, width: f64, length: f64) -> (f64, f64) {
    let decay = libm::exp(-width * (r - length));
    (depth * decay * (decay - 2.0), -2.0 * depth * width * decay * (decay - 1.0))
}

pub fn ideal_gas(structure: &Structure) -> Load {
    (vec![[0.0; 3]; structure.atoms()], Some([0.0; 6]))
}

/// A Morse potential that fades to nothing at the cutoff.
pub fn metal(structure: &Structure) -> Load {
    pairs(structure, CUTOFF, |r, _| {
        let (energy, slope) = morse(r, 0.8, 1.4, 2.7);
        let fade = 1.0 - (r / CUTOFF).powi(4);
        slope * fade.powi(3) - 12.0 * energy * fade * fade * r.powi(3) / CUTOFF.powi(4)
    })
}

/// A floppy molecule: stiff bonds and angles, torsions with two wells, and weak attraction beyond.
pub fn chain(structure: &Structure) -> Load {
    pairs(structure, f64::INFINITY, |r, apart| match apart {
        1 => 30.0 * (r - 1.5),
        2 => 6.0 * (r - 2.5),
        3 => 0.15 * libm::sin(TAU * (r - 3.0) / 0.8),
        _ => morse(r, 0.01, 1.3, 3.8).1,
    })
}

/// `slope` takes a distance and the difference of the two indices.
fn pairs(structure: &Structure, cutoff: f64, slope: impl Fn(f64, usize) -> f64) -> Load {
    let (positions, cell) = (structure.positions(), structure.cell());
    let rows = cell.vectors();
    let duals = [0, 1, 2].map(|k| match cell.periodic()[k] {
        true => scale(cross(rows[(k + 1) % 3], rows[(k + 2) % 3]), 1.0 / determinant(rows)),
        false => [0.0; 3],
    });
    let [a, b, c] = duals.map(|dual| (cutoff * norm(dual) + 0.5) as i32).map(|reach| -reach..=reach);
    let mut shifts = Vec::new();
    for (i, j) in a.flat_map(|i| b.clone().map(move |j| (i, j))) {
        shifts.extend(c.clone().map(|k| combine([i, j, k].map(f64::from), rows)));
    }
    let (mut forces, mut virial) = (vec![[0.0; 3]; positions.len()], [0.0; 6]);
    for i in 0..positions.len() {
        for j in i..positions.len() {
            let direct = subtract(positions[j], positions[i]);
            let cells = duals.map(|dual| dot(dual, direct)).map(|x| f64::from((x + 0.5f64.copysign(x)) as i32));
            let nearest = subtract(direct, combine(cells, rows));
            for vector in shifts.iter().map(|&shift| add(nearest, shift)) {
                let square = dot(vector, vector);
                if square == 0.0 || square >= cutoff * cutoff {
                    continue;
                }
                let pull = scale(vector, slope(square.sqrt(), j - i) / square.sqrt() * if i == j { 0.5 } else { 1.0 });
                forces[i] = add(forces[i], pull);
                forces[j] = subtract(forces[j], pull);
                for (sum, (p, q)) in virial.iter_mut().zip([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]) {
                    *sum += pull[p] * vector[q];
                }
            }
        }
    }
    (forces, cell.volume().map(|volume| virial.map(|sum| sum / volume)))
}
