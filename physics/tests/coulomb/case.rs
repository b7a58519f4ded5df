//! Structures with charges, and their evaluation.

use fastrand::Rng;
use mlipd_atoms::vector::{Vector, add, combine, determinant, dot, norm, scale, subtract};
use mlipd_atoms::{Cell, Lattice, NeighbourList, Output, Outputs, Prediction, Structure, System};
use mlipd_fused::cpu::InstructionSet;
use mlipd_physics::coulomb::{Coulomb, Method, Settings};
use mlipd_physics::terms::{Means, TermError, Terms};

pub const COULOMB: f64 = 14.399_645_351_950_548;
pub const SLAB: [bool; 3] = [true, true, false];
pub const SKEWED: [Vector; 3] = [[5.1, 0.2, -0.3], [1.4, 5.7, 0.1], [-0.9, 1.1, 6.2]];

pub fn accuracy(accuracy: f64) -> Settings {
    Settings { accuracy: Some(accuracy), ..Settings::default() }
}

pub fn means() -> Means {
    Means { isa: InstructionSet::best(), threads: 1, nanoseconds: 3e9, bytes: 1e9 }
}

pub fn cuboid([a, b, c]: Vector) -> [Vector; 3] {
    [[a, 0.0, 0.0], [0.0, b, 0.0], [0.0, 0.0, c]]
}

fn within_cube(random: &mut Rng) -> Vector {
    [(); 3].map(|()| 2.0 * random.f64() - 1.0)
}

#[derive(Debug, Clone)]
pub struct Case {
    pub cell: [Vector; 3],
    pub periodic: [bool; 3],
    pub positions: Vec<Vector>,
    pub charges: Vec<f64>,
    pub outputs: Outputs,
    pub differenced: bool,
}

impl Case {
    pub fn crystal(cell: [Vector; 3], sites: &[(Vector, f64)]) -> Self {
        let (positions, charges) = sites.iter().map(|&(fractions, q)| (combine(fractions, &cell), q)).unzip();
        let outputs = Outputs::of(&[Output::ChargeGradients]);
        Self { cell, periodic: [true; 3], positions, charges, outputs, differenced: false }
    }

    /// Unit charges at the origin and at `second` of the primitive cell of a face-centred cube.
    pub fn face_centred(side: f64, second: f64) -> Self {
        let cell = [[0.0, 0.5, 0.5], [0.5, 0.0, 0.5], [0.5, 0.5, 0.0]].map(|row| scale(row, side));
        Self::crystal(cell, &[([0.0; 3], 1.0), ([second; 3], -1.0)])
    }

    pub fn caesium_chloride(side: f64) -> Self {
        Self::crystal(cuboid([side; 3]), &[([0.0; 3], 1.0), ([0.5; 3], -1.0)])
    }

    /// The cube of eight atoms.
    pub fn rock_salt(side: f64) -> Self {
        let site =
            |bits: u32| ([0, 1, 2].map(|k| f64::from(bits >> k & 1) / 2.0), (-1f64).powi(bits.count_ones() as i32));
        Self::crystal(cuboid([side; 3]), &(0..8).map(site).collect::<Vec<_>>())
    }

    /// Neutral, with no two atoms within 1 Å.
    pub fn gas(random: &mut Rng, cell: [Vector; 3], atoms: usize) -> Self {
        let mut case = Self::crystal(cell, &[]);
        let lattice = Lattice::new(&Cell::new(cell, [true; 3]).unwrap());
        let apart = |a: Vector, b: Vector| {
            let fractions = lattice.reciprocal.map(|row| dot(row, subtract(a, b)));
            norm(combine(fractions.map(|x| x - x.round()), &lattice.vectors)) > 1.0
        };
        while case.positions.len() < atoms {
            let position = combine([(); 3].map(|()| random.f64()), &cell);
            if case.positions.iter().all(|&other| apart(position, other)) {
                case.positions.push(position);
                case.charges.push(2.0 * random.f64() - 1.0);
            }
        }
        let mean = case.charges.iter().sum::<f64>() / atoms as f64;
        case.charges.iter_mut().for_each(|charge| *charge -= mean);
        case
    }

    /// Three-site molecules, turned at random on a shaken grid.
    pub fn water(random: &mut Rng, counts: [usize; 3]) -> Self {
        let mut case = Self::crystal(cuboid([3.1; 3]), &[([0.0; 3], -0.834)]).repeated(counts).rattled(random, 0.3);
        for oxygen in case.positions.clone() {
            let unit = |vector: Vector| scale(vector, 1.0 / norm(vector));
            let (first, other) = (unit(within_cube(random)), within_cube(random));
            let second = add(scale(first, -0.25), scale(unit(subtract(other, scale(first, dot(first, other)))), 0.97));
            case.positions.extend([first, second].map(|bond| add(oxygen, scale(bond, 0.96))));
            case.charges.extend([0.417; 2]);
        }
        case
    }

    pub fn repeated(&self, [a, b, c]: [usize; 3]) -> Self {
        let shifts = (0..a * b * c).map(|at| combine([at % a, at / a % b, at / a / b].map(|x| x as f64), &self.cell));
        let positions = shifts.flat_map(|shift| self.positions.iter().map(move |&at| add(at, shift))).collect();
        let cell = [0, 1, 2].map(|axis| scale(self.cell[axis], [a, b, c][axis] as f64));
        Self { cell, positions, charges: self.charges.repeat(a * b * c), ..self.clone() }
    }

    pub fn rattled(mut self, random: &mut Rng, size: f64) -> Self {
        self.positions.iter_mut().for_each(|position| *position = add(*position, scale(within_cube(random), size)));
        self
    }

    pub fn moved(mut self, by: Vector) -> Self {
        self.positions.iter_mut().for_each(|position| *position = add(*position, by));
        self
    }

    pub fn mapped(&self, map: impl Fn(Vector) -> Vector) -> Self {
        Self { cell: self.cell.map(&map), positions: self.positions.iter().map(|&x| map(x)).collect(), ..self.clone() }
    }

    pub fn with_charges(mut self, charge: impl Fn(usize, f64) -> f64) -> Self {
        self.charges.iter_mut().enumerate().for_each(|(atom, value)| *value = charge(atom, *value));
        self
    }

    pub fn with_cell(self, cell: [Vector; 3]) -> Self {
        Self { cell, ..self }
    }

    pub fn with_periodic(self, periodic: [bool; 3]) -> Self {
        Self { periodic, ..self }
    }

    pub fn with_stresses(self) -> Self {
        Self { outputs: Outputs::of(&[Output::ChargeGradients, Output::Stresses]), ..self }
    }

    pub fn volume(&self) -> f64 {
        determinant(&self.cell).abs()
    }

    pub fn attempt(&self, method: Method, settings: &Settings, means: Means) -> Result<Prediction, TermError> {
        let cell = Cell::new(self.cell, self.periodic).unwrap();
        let structure = Structure::new(vec![1; self.positions.len()], self.positions.clone(), cell).unwrap();
        let (coulomb, charges) = (Some(Coulomb::new(method, settings)?), self.charges.clone().into());
        let terms = Terms { coulomb, charges, differenced: self.differenced, ..Terms::default() };
        terms.needs(&structure, self.outputs, means)?;
        let neighbours = NeighbourList::new(&structure, 0.0, 0).unwrap();
        let system = System { structure, neighbours, head: 0, outputs: self.outputs };
        let [part] = terms
            .evaluate(&terms.prepare(&system.structure, system.outputs, means)?, (&system, 0.0), None, means)?
            .try_into()
            .unwrap();
        assert!(part.name == "coulomb" && part.prediction.fits(self.positions.len()) && part.prediction.is_finite());
        Ok(part.prediction)
    }

    pub fn run(&self, method: Method, settings: &Settings) -> Prediction {
        self.attempt(method, settings, means()).unwrap()
    }
}
