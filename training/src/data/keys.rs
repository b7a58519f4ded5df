//! Telling a label by its name.

use serde::{Deserialize, Serialize};

/// Words that make a name another quantity's, an old value's or a prediction's.
const OTHERS: &str = "activation adsorption atom atomic atomisation atomization binding cohesive corrected cut cutoff d3 \
                      d4 dispersion error excitation fermi formation gap homo init initial interaction kin kinetic lumo \
                      max mean min mlipd nuclear old pred predicted relative relaxed spread std strain tol unit units \
                      var vdw weight weights xc zpe";

/// The names that the user has given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Keys {
    pub energy: Option<String>,
    pub forces: Option<String>,
    pub stress: Option<String>,
    pub virial: Option<String>,
}

/// What a label holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Energy,
    /// Taken for the energy only where there is no other.
    FreeEnergy,
    Forces,
    Stress,
    Virial,
    Property,
}

impl Role {
    /// A usual word alone, or with one more that says where it is from, such as `REF_energy` or `forces_xtb`.
    fn usual(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        let mut words: Vec<&str> =
            name.split(['_', '-', '.']).filter(|word| !["total", "potential"].contains(word)).collect();
        let mut take =
            |known: &[&str]| words.iter().position(|word| known.contains(word)).map(|at| words.remove(at)).is_some();
        let role = match &*name {
            "e" => return Some(Self::Energy),
            "f" => return Some(Self::Forces),
            _ if take(&["energy", "energies"]) => {
                if take(&["free"]) {
                    Self::FreeEnergy
                } else {
                    Self::Energy
                }
            }
            _ if take(&["force", "forces"]) => Self::Forces,
            _ if take(&["stress", "stresses"]) => Self::Stress,
            _ if take(&["virial", "virials"]) => Self::Virial,
            _ => return None,
        };
        (words.len() <= 1 && !OTHERS.split(' ').any(|other| words.contains(&other))).then_some(role)
    }
}

impl Keys {
    /// What a name may hold. Where a name has been given for a role, no other has it.
    pub(super) fn role(&self, name: &str) -> Option<Role> {
        let named = self.given().find(|&(_, key)| key == name).map(|(role, _)| role);
        let is_given = |role: &Role| self.given().any(|(given, _)| given.quantity() == role.quantity());
        named.or_else(|| Role::usual(name).filter(|role| !is_given(role)))
    }

    pub(super) fn given(&self) -> impl Iterator<Item = (Role, &str)> {
        let all = [
            (Role::Energy, &self.energy),
            (Role::Forces, &self.forces),
            (Role::Stress, &self.stress),
            (Role::Virial, &self.virial),
        ];
        all.into_iter().filter_map(|(role, key)| Some((role, key.as_deref()?)))
    }
}

impl Role {
    /// The key under which MACE's files weigh such a label of one frame.
    pub fn weight_key(self) -> Option<&'static str> {
        match self {
            Self::Energy | Self::FreeEnergy => Some("config_energy_weight"),
            Self::Forces => Some("config_forces_weight"),
            Self::Stress => Some("config_stress_weight"),
            Self::Virial => Some("config_virials_weight"),
            Self::Property => None,
        }
    }

    pub fn quantity(self) -> &'static str {
        match self {
            Self::Energy | Self::FreeEnergy => "energy",
            Self::Forces => "forces",
            Self::Stress | Self::Virial => "stress",
            Self::Property => "property",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Role::{self, *};

    #[test]
    fn usual_names_are_told_from_their_neighbours() {
        let usual = [("REF_energy", Energy), ("E", Energy), ("energy_xtb", Energy), ("dft_total_energy", Energy)];
        let more = [("free_energy", FreeEnergy), ("force", Forces), ("dft_stress", Stress), ("REF_virials", Virial)];
        for (name, role) in usual.into_iter().chain(more) {
            assert_eq!(Role::usual(name), Some(role), "{name}");
        }
        for name in [
            "energy_per_atom",
            "cut_off_energy",
            "old_forces",
            "mlipd_energy",
            "forces_weight",
            "corrected_total_energy",
            "e_unit",
        ] {
            assert_eq!(Role::usual(name), None, "{name}");
        }
    }
}
