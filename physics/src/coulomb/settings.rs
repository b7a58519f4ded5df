//! What a caller can say, and what of that is refused whatever the structure.

use std::fmt::Debug;
use std::ops::RangeInclusive;

use mlipd_fused::cpu::electrostatics::ORDERS;

/// The most points along an axis of a mesh that a caller gives.
const MAX_MESH: u32 = 1 << 16;

/// How the sum is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Over all pairs of a structure that is not periodic.
    Direct,
    /// The damped shifted force approximation.
    Dsf,
    /// Ewald's sum.
    Ewald,
    /// Smooth particle-mesh Ewald.
    Pme,
}

/// What a caller says, not yet checked. Lengths are in Å.
#[derive(Debug, Clone, PartialEq, Default)]
#[allow(missing_docs)]
pub struct Settings {
    pub cutoff: Option<f64>,
    pub alpha: Option<f64>,
    /// For Ewald and PME, 1e-6 unless given. With k Coulomb's constant, q² the mean square charge and d³ the volume
    /// for each of N atoms, the settings that are not given are chosen so that:
    ///
    /// - the RMS error of the force on an atom is below `accuracy` times the RMS force, or times k q² / d² where the
    ///   forces nearly cancel, and in any case below `accuracy` times the force between unit charges 1 Å apart;
    /// - the error of the energy is below `accuracy` times the energy, or times √N k q² / d where it nearly cancels.
    pub accuracy: Option<f64>,
    pub mesh_spacing: Option<f64>,
    /// Along the caller's three cell vectors.
    pub mesh: Option<[u32; 3]>,
    pub spline_order: Option<u32>,
}

impl Settings {
    pub(super) fn check(&self, method: Method) -> Result<(), String> {
        let given = [
            ("cutoff", self.cutoff.is_some()),
            ("alpha", self.alpha.is_some()),
            ("accuracy", self.accuracy.is_some()),
            ("mesh_spacing", self.mesh_spacing.is_some()),
            ("mesh_dimensions", self.mesh.is_some()),
            ("spline_order", self.spline_order.is_some()),
        ];
        // Each method reads the first so many.
        let (name, read) = [("direct", 0), ("dsf", 2), ("ewald", 3), ("pme", 6)][method as usize];
        if let Some((setting, _)) = given[read..].iter().find(|(_, given)| *given) {
            return Err(format!("the Coulomb method {name:?} does not read `{setting}`; leave it out"));
        }
        within("cutoff", self.cutoff, 0.01..=1e6, " Å")?;
        within("alpha", self.alpha, if method == Method::Dsf { 0.0 } else { 1e-6 }..=100.0, " per Å")?;
        within("accuracy", self.accuracy, 1e-12..=0.1, "")?;
        within("mesh_spacing", self.mesh_spacing, 0.001..=1e6, " Å")?;
        within("spline_order", self.spline_order, *ORDERS.start() as u32..=*ORDERS.end() as u32, "")?;
        match self.mesh {
            Some(_) if self.mesh_spacing.is_some() => {
                Err("the Coulomb term has both `mesh_dimensions` and `mesh_spacing`; give one of them".into())
            }
            Some(mesh) if mesh.iter().any(|size| !(1..=MAX_MESH).contains(size)) => {
                Err(format!("the Coulomb term's `mesh_dimensions` is {mesh:?}; each size must be from 1 to {MAX_MESH}"))
            }
            _ => Ok(()),
        }
    }
}

fn within<T: PartialOrd + Debug>(
    name: &str,
    value: Option<T>,
    range: RangeInclusive<T>,
    unit: &str,
) -> Result<(), String> {
    value.filter(|value| !range.contains(value)).map_or(Ok(()), |value| {
        let (least, most) = range.into_inner();
        Err(format!("the Coulomb term's `{name}` is {value:?}; it must be from {least:?} to {most:?}{unit}"))
    })
}
