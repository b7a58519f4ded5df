//! The gradient of a loss on energies, forces, stresses and properties, by a program's parameters.
//!
//! The loss is the caller's. It is asked for its derivatives by each structure's prediction, and those are held fixed.
//! The radial basis, the scale and the repulsion are constants here, and so are the shift and the reference energies,
//! whose gradients need no model.

pub mod cpu;

use std::sync::Arc;

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{Array, DeviceError, Output, Prediction, System, VOIGT};
use mlipd_models::Program;

/// The derivatives of a loss by one structure's prediction.
#[derive(Debug, Clone, Default)]
#[allow(missing_docs)]
pub struct Pull {
    pub energy: f64,
    /// For each atom.
    pub forces: Vec<Vector>,
    pub stress: [f64; 6],
    /// For each of the program's.
    pub properties: Vec<f64>,
}

/// From a structure's place in its batch and its prediction. It is asked once for each, on any thread.
pub type Loss<'a> = &'a (dyn Fn(usize, &Prediction) -> Pull + Sync);

/// A device that differentiates one program, whose weights may change from call to call.
pub trait Learner: Send {
    /// Adds the gradient to `sums`, which has the shape of each parameter that is trained and is empty for the others.
    /// Those must be the same in every call.
    fn add_gradient(
        &mut self,
        program: &Arc<Program>,
        batch: (&[System], Loss),
        sums: &mut [Vec<f64>],
    ) -> Result<(), DeviceError>;
}

/// A [`Pull`], taken back to what a network gives.
pub(crate) struct Seeds {
    pub energy: f64,
    pub forces: Vec<Vector>,
    /// The derivatives by `Σ v ⊗ dE/dv`.
    pub virial: [Vector; 3],
    /// For each property, those by each atom's number.
    pub properties: Vec<Vec<f64>>,
}

impl Seeds {
    /// `own` gives a property's number of an atom, and `ask` puts the prediction to the loss.
    pub fn new(
        (program, system): (&Program, &System),
        mut prediction: Prediction,
        own: impl Fn(usize, usize) -> f64,
        ask: impl FnOnce(&Prediction) -> Pull,
    ) -> Self {
        let (values, mut slopes) = crate::reduce::properties(program, system, own);
        prediction.arrays.insert(Output::Properties, Array::new(&[values.len()], values));
        let Pull { energy, forces, stress, properties } = ask(&prediction);
        let mut virial = [[0.0; 3]; 3];
        if let Some(volume) = system.structure.cell().volume() {
            for ([a, b], pull) in VOIGT.into_iter().zip(stress) {
                virial[a][b] += pull / (2.0 * volume);
                virial[b][a] += pull / (2.0 * volume);
            }
        }
        slopes.iter_mut().zip(properties).for_each(|(all, pull)| all.iter_mut().for_each(|slope| *slope *= pull));
        Self { energy, forces, virial, properties: slopes }
    }
}
