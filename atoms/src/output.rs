//! What can be asked of a model.

use std::fmt;
use std::str::FromStr;

macro_rules! outputs {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// One result. Shapes are for N atoms.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Output { $($(#[$doc])* $variant,)* }

        impl Output {
            const ALL: &[Self] = &[$(Self::$variant,)*];

            /// As requests and cards give it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

outputs! {
    /// The total energy.
    Energy = "energy",
    /// `[N, 3]`
    Forces = "forces",
    /// `[6]`
    Stress = "stress",
    /// `[N]`
    Energies = "energies",
    /// `[N, 6]`. They sum to the stress, and are absent where that is. Each end of a pair gets half of its virial.
    Stresses = "stresses",
    /// The energy less the atoms' reference energies.
    InteractionEnergy = "interaction_energy",
    /// The energy less what the model gives each atom alone.
    BindingEnergy = "binding_energy",
    /// `[N, size]`, in the layout of [`Embedding`](crate::Embedding).
    Embeddings = "embeddings",
    /// `[size]`
    EmbeddingsSum = "embeddings_sum",
    /// `[N, invariants]`: the even scalars among the embeddings.
    Invariants = "invariants",
    /// `[invariants]`
    InvariantsSum = "invariants_sum",
    /// `[3N, 3N]`: d²E/dx dx.
    Hessian = "hessian",
    /// `[vector, N, 3]`: the Hessian times each of some vectors.
    HessianProducts = "hessian_products",
    /// The pairs of neighbours.
    Graph = "graph",
    /// The standard deviation of the energies of a committee's members.
    EnergySpread = "energy_spread",
    /// `[N, 3]`: the same for each component of each force.
    ForcesSpread = "forces_spread",
    /// `[N]`: the atoms' charges, as a model predicts them.
    Charges = "charges",
    /// `[3]`: the dipole moment, in e Å.
    Dipole = "dipole",
    /// `[N]`: the atoms' magnetic moments, in Bohr magnetons.
    Magmoms = "magmoms",
    /// `[N]`: dE/dq, by the charges that the caller gave, in volts.
    ChargeGradients = "charge_gradients",
    /// `[M, 3]`: the forces on M point charges.
    PointChargeForces = "point_charge_forces",
    /// `[N]`: the widths of the atoms' valence shells in Å, as an embedding predicts them.
    ValenceWidths = "valence_widths",
    /// `[N]`: the charges of those shells.
    ValenceCharges = "valence_charges",
    /// `[N]`: the charges of the cores within them.
    CoreCharges = "core_charges",
    /// One number for each of [`Card::properties`](crate::Card::properties).
    Properties = "properties",
}

impl Output {
    /// Whether its first axis is the atoms.
    pub fn is_per_atom(self) -> bool {
        use Output::*;
        matches!(self, Forces | Energies | Stresses | Embeddings | Invariants | ForcesSpread | Charges | Magmoms)
            || matches!(self, ChargeGradients | ValenceWidths | ValenceCharges | CoreCharges)
    }
}

impl FromStr for Output {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        Self::ALL.iter().copied().find(|output| output.name() == name).ok_or(())
    }
}

/// A set of outputs.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub struct Outputs(u32);

impl Outputs {
    /// Those four that come from a model's embeddings.
    pub const EMBEDDINGS: Self =
        Self::of(&[Output::Embeddings, Output::EmbeddingsSum, Output::Invariants, Output::InvariantsSum]);

    /// That one alone.
    pub const PROPERTIES: Self = Self::of(&[Output::Properties]);

    /// The set of those listed.
    pub const fn of(outputs: &[Output]) -> Self {
        match outputs {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u32 | Self::of(rest).0),
        }
    }

    /// Whether it is one of them.
    pub fn has(self, output: Output) -> bool {
        self.0 & 1 << output as u32 != 0
    }

    /// Whether there is none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Those of either.
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Those of both.
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Those that `other` lacks.
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// In a fixed order.
    pub fn iter(self) -> impl Iterator<Item = Output> {
        Output::ALL.iter().copied().filter(move |&output| self.has(output))
    }
}

impl FromIterator<Output> for Outputs {
    fn from_iter<I: IntoIterator<Item = Output>>(outputs: I) -> Self {
        outputs.into_iter().fold(Self::default(), |set, output| set.union(Self::of(&[output])))
    }
}

impl fmt::Debug for Outputs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(Output::name)).finish()
    }
}

/// Numbers in row-major order. One number has no axes.
#[derive(Debug, Clone, PartialEq)]
#[allow(missing_docs)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
}

impl Array {
    /// There must be as many values as the shape holds.
    pub fn new(shape: &[usize], values: Vec<f64>) -> Self {
        assert_eq!(shape.iter().product::<usize>(), values.len());
        Self { shape: shape.to_vec(), values }
    }

    /// One number.
    pub fn scalar(value: f64) -> Self {
        Self::new(&[], vec![value])
    }
}
