//! The sums as their formulas are written.

use super::{Fields, Gradients, Pairs, Site};

fn dot(a: [f64; 3], b: [f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// A site and a charge.
struct Pair {
    vector: [f64; 3],
    distance: f64,
    w: f64,
    /// The factor in the shell's potential, and its derivative by w.
    shell: [f64; 2],
    /// The same for the damped field.
    damping: [f64; 2],
}

impl Pair {
    fn new(site: &Site, position: [f64; 3], shells: bool) -> Self {
        let vector = [0, 1, 2].map(|axis| site.position[axis] - position[axis]);
        let distance = dot(vector, vector).sqrt();
        let w = distance / (2.0 * site.width);
        let decay = if shells { (-w).exp() } else { 0.0 };
        let shell = [1.0 - (1.0 + w) * decay * decay, (1.0 + 2.0 * w) * decay * decay];
        let damping = [1.0 - (1.0 + w + w * w / 2.0) * decay, w * w / 2.0 * decay];
        Self { vector, distance, w, shell, damping }
    }
}

pub(super) fn fields(pairs: Pairs, sums: &mut [Fields]) {
    for (site, sums) in pairs.sites.iter().zip(sums) {
        for (&position, &charge) in pairs.positions.iter().zip(pairs.charges) {
            let Pair { vector, distance, shell, damping, .. } = Pair::new(site, position, pairs.shells);
            sums[0] += charge / distance;
            sums[1] += charge * shell[0] / distance;
            for axis in (0..3).filter(|_| pairs.shells) {
                sums[2 + axis] += charge * vector[axis] / distance.powi(3);
                sums[5 + axis] += charge * damping[0] * vector[axis] / distance.powi(3);
            }
            sums[8] += distance.powi(-2);
        }
    }
}

pub(super) fn gradients(pairs: Pairs, sums: &mut [Gradients], forces: &mut [[f64; 3]]) {
    for (site, sums) in pairs.sites.iter().zip(sums) {
        for ((&position, &charge), force) in pairs.positions.iter().zip(pairs.charges).zip(&mut *forces) {
            let Pair { vector, distance, w, shell, damping } = Pair::new(site, position, pairs.shells);
            let field = if pairs.shells { charge / distance.powi(3) } else { 0.0 };
            let moment = [0, 1, 2].map(|axis| site.by_bare[axis] + damping[0] * site.by_damped[axis]);
            let energies = [charge * (site.core + site.valence * shell[0]) / distance, field * dot(moment, vector)];
            let by_w = [charge * site.valence * shell[1] / distance, field * damping[1] * dot(site.by_damped, vector)];
            for (part, (power, by_vector)) in [(1.0, 0.0), (3.0, field)].into_iter().enumerate() {
                let along = (by_w[part] * w - power * energies[part]) / distance.powi(2);
                for axis in 0..3 {
                    let gradient = along * vector[axis] + by_vector * moment[axis];
                    sums[4 * part + axis] += gradient;
                    force[axis] += gradient;
                }
                sums[4 * part + 3] -= by_w[part] * w / site.width;
            }
        }
    }
}
