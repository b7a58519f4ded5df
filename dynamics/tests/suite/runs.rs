//! Starts, tasks, and the loop that runs them.

use mlipd_atoms::vector::{Vector, add, norm, scale, subtract};
use mlipd_atoms::{Cell, Structure};
use mlipd_dynamics::*;

use crate::potentials::Load;

pub const OPTIMIZERS: [Optimizer; 3] = [Optimizer::Fire, Optimizer::Bfgs, Optimizer::Lbfgs];
pub const FREE: FreeCell = FreeCell { pressure_gpa: 0.0, mask: None };
pub const PISTON: Barostat = Barostat { pressure_gpa: 1.0, time_fs: 500.0, mask: None };

pub fn start(structure: Structure) -> Start {
    Start { structure, masses: None, velocities: None, fixed: None }
}

pub fn molecule(positions: &[Vector]) -> Start {
    start(Structure::new(vec![6; positions.len()], positions.to_vec(), Cell::default()).unwrap())
}

/// Face-centred cubic copper, a little out of place.
pub fn copper(repeats: usize, periodic: [bool; 3]) -> Start {
    let basis = [[0.0, 0.0, 0.0], [0.0, 0.5, 0.5], [0.5, 0.0, 0.5], [0.5, 0.5, 0.0]];
    let place = |atom: usize| {
        let corner = [1, repeats, repeats * repeats].map(|stride| (atom / 4 / stride % repeats) as f64);
        let offset = [3, 5, 7].map(|stride| 0.01 * ((atom + 1) * stride % 11) as f64);
        add(scale(add(corner, basis[atom % 4]), 3.6), offset)
    };
    let (atoms, side) = (4 * repeats.pow(3), 3.6 * repeats as f64);
    let cell = Cell::new([[side, 0.0, 0.0], [0.0, side, 0.0], [0.0, 0.0, side]], periodic).unwrap();
    start(Structure::new(vec![29; atoms], (0..atoms).map(place).collect(), cell).unwrap())
}

pub fn relaxation(optimizer: Optimizer, cell: Option<FreeCell>) -> Relaxation {
    Relaxation { optimizer, fmax: 1e-3, steps: 5000, max_step: 0.2, cell }
}

pub fn dynamics(ensemble: Ensemble, steps: u64, timestep_fs: f64) -> Dynamics {
    Dynamics { steps, timestep_fs, ensemble, initial_temperature: None, seed: 7, stream: 3 }
}

pub fn bath(temperature: f64) -> Thermostat {
    Thermostat { temperature: Schedule::Constant(temperature), friction_per_fs: 0.02 }
}

/// Runs to the end, showing each step to `watch`.
pub fn follow(
    simulation: &mut Simulation,
    potential: impl Fn(&Structure) -> Load,
    mut watch: impl FnMut(&Simulation, &Report, &Load),
) -> Result<Report, Failure> {
    loop {
        let load = potential(simulation.structure());
        let report = simulation.complete(&load.0, load.1)?;
        watch(simulation, &report, &load);
        if report.ending.is_some() {
            return Ok(report);
        }
        simulation.advance()?;
    }
}

pub fn run(start: Start, task: Task, potential: impl Fn(&Structure) -> Load) -> Result<(Simulation, Report), Failure> {
    let mut simulation = Simulation::new(start, task).unwrap();
    follow(&mut simulation, potential, |_, _, _| ()).map(|report| (simulation, report))
}

/// The positions, and then the cell.
pub fn frame(structure: &Structure) -> Vec<Vector> {
    [structure.positions(), structure.cell().vectors()].concat()
}

pub fn distance(a: &[Vector], b: &[Vector]) -> f64 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(&a, &b)| norm(subtract(a, b))).max_by(f64::total_cmp).unwrap()
}
