//! What sums over pairs take and give, and the sum of q / r.

use pulp::Simd;

use super::LANES;
use crate::cpu::InstructionSet;
use crate::cpu::simd::{Kernel, Vector};

/// Charges, in arrays of one length, which is a multiple of [`LANES`].
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Sources<'a> {
    pub coordinates: [&'a [f64]; 3],
    pub charges: &'a [f64],
    /// One whose square distance is less is the point's own charge, and is left out.
    pub least: f64,
}

/// The potential at a point, and its derivatives.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Field {
    pub potential: f64,
    /// By the point's position.
    pub gradient: [f64; 3],
    /// By a strain, in Voigt's order.
    pub virial: [f64; 6],
}

impl Sources<'_> {
    pub(super) fn check(&self) {
        let length = self.charges.len();
        assert!(length.is_multiple_of(LANES) && self.coordinates.iter().all(|axis| axis.len() == length));
    }

    /// The reference. `function` gives the potential of a unit charge at a distance, and its derivative.
    pub(super) fn field(&self, point: [f64; 3], limit: f64, function: impl Fn(f64) -> [f64; 2]) -> Field {
        let mut field = Field::default();
        for (source, &charge) in self.charges.iter().enumerate() {
            let vector = [0, 1, 2].map(|axis| point[axis] - self.coordinates[axis][source]);
            let square: f64 = vector.iter().map(|x| x * x).sum();
            if (self.least..limit).contains(&square) {
                let [value, slope] = function(square.sqrt());
                let gradient = vector.map(|x| charge * slope * x / square.sqrt());
                field.potential += charge * value;
                field.gradient.iter_mut().zip(gradient).for_each(|(sum, term)| *sum += term);
                field.virial.iter_mut().zip(super::VOIGT).for_each(|(sum, [a, b])| *sum += gradient[a] * vector[b]);
            }
        }
        field
    }
}

/// The field of all the sources at each point. Its virial stays zero, since a molecule has no stress.
pub fn bare(isa: InstructionSet, sources: Sources, points: &[[f64; 3]], fields: &mut [Field]) {
    sources.check();
    assert_eq!(points.len(), fields.len());
    isa.run(Bare { sources, points, fields });
}

struct Bare<'a> {
    sources: Sources<'a>,
    points: &'a [[f64; 3]],
    fields: &'a mut [Field],
}

impl Kernel for Bare<'_> {
    fn plain(self) {
        for (&point, field) in self.points.iter().zip(self.fields) {
            let whole = self.sources.field(point, f64::INFINITY, |r| [1.0 / r, -1.0 / (r * r)]);
            *field = Field { virial: [0.0; 6], ..whole };
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Sources { coordinates: [xs, ys, zs], charges, least } = self.sources;
        let lanes = Vector::<S, f64>::LANES;
        for (point, field) in self.points.iter().zip(self.fields) {
            let [mut potential, mut gx, mut gy, mut gz] = [Vector::zero(simd); 4];
            let vectors = xs.chunks_exact(lanes).zip(ys.chunks_exact(lanes)).zip(zs.chunks_exact(lanes));
            for (((x, y), z), charge) in vectors.zip(charges.chunks_exact(lanes)) {
                let x = Vector::read(simd, x) - Vector::splat(simd, point[0]);
                let y = Vector::read(simd, y) - Vector::splat(simd, point[1]);
                let z = Vector::read(simd, z) - Vector::splat(simd, point[2]);
                let inverse = x.mul_add(x, y.mul_add(y, z * z)).map(
                    #[inline(always)]
                    |square| f64::from(square >= least) / (if square >= least { square } else { least }).sqrt(),
                );
                let value = Vector::read(simd, charge) * inverse;
                let slope = value * (inverse * inverse);
                potential = potential + value;
                [gx, gy, gz] = [x.mul_add(slope, gx), y.mul_add(slope, gy), z.mul_add(slope, gz)];
            }
            *field = Field { potential: potential.sum(), gradient: [gx.sum(), gy.sum(), gz.sum()], virial: [0.0; 6] };
        }
    }
}
