//! The ZBL pair repulsion, which is exact and in float64 whatever the model's precision.

use mlipd_models::program::Zbl;

use crate::dual::Dual;
use crate::radial::basis::polynomial_envelope;

/// One atom's half of the energy of a pair, given as (element index, atomic number), if they are close enough.
pub(crate) fn half_pair(zbl: &Zbl, pair: [(usize, u32); 2], distance: f64) -> Option<Dual> {
    let reach = zbl.radii[pair[0].0] + zbl.radii[pair[1].0];
    if distance >= reach {
        return None;
    }
    let [first, second] = pair.map(|(_, number)| f64::from(number));
    let r = Dual::variable(distance);
    let reduced = r * ((first.powf(zbl.exponent) + second.powf(zbl.exponent)) / zbl.length);
    let screening = zbl.screening.iter().fold(Dual::from(0.0), |sum, &(c, d)| sum + (reduced * -d).exp() * c);
    Some(screening / r * polynomial_envelope(r / reach, zbl.envelope_power) * (0.5 * zbl.coulomb * first * second))
}
