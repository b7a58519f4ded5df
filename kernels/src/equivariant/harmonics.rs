//! The spherical harmonics as homogeneous polynomials: the part of highest degree in a vector's powers.

use mlipd_so3::{Coupled, Irrep};

use super::{Irreps, paths};
use crate::error::{Result, ensure};
use crate::{Operand, Product, SegmentedPolynomial};

impl SegmentedPolynomial {
    /// From a vector (x, y, z) to its harmonics of some degrees, one after another.
    ///
    /// The vector is not normalised: for one of length r, the squares of degree l sum to (2l + 1) r²ˡ.
    pub fn spherical_harmonics(degrees: &[usize]) -> Result<Self> {
        ensure!(!degrees.is_empty(), Definition, "spherical harmonics need a degree");
        let irreps = Irreps::new(degrees.iter().map(|&degree| (1, Irrep::harmonic(degree))).collect())?;
        let product = |(Irrep { degree, .. }, first): (Irrep, usize)| {
            let power =
                (1..=degree).fold(Coupled::one(), |power, l| power.times(Irrep::harmonic(1), 0, Irrep::harmonic(l)));
            // On the y axis only the middle component is left.
            let scale = ((2 * degree + 1) as f64).sqrt() / power.components[degree][&vec![1; degree]];
            Product::new(",".repeat(degree), vec![0; degree], 0, paths(&power, scale, &[], first))
        };
        let numbers = |count| vec![Operand::new(vec![[]; count])];
        Self::new(numbers(3), numbers(irreps.components()), irreps.starts().map(product).collect())
    }
}
