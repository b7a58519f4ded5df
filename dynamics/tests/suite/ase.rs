//! Agreement with what `fixtures/make_ase.py` recorded of ASE.

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{Cell, Structure};
use mlipd_dynamics::*;
use serde_json::Value;

use crate::potentials::{self, Potential};
use crate::runs::*;

macro_rules! field {
    ($record:expr, $key:literal) => {
        serde_json::from_value($record[$key].clone()).unwrap()
    };
}

/// Those that have this key.
pub fn records(key: &str) -> Vec<Value> {
    let mut records: Vec<Value> = serde_json::from_str(include_str!("../fixtures/ase.json")).unwrap();
    records.retain(|record| record.get(key).is_some());
    assert!(!records.is_empty());
    records
}

pub fn system(record: &Value) -> (Start, Potential) {
    let rows: Vec<Vector> = field!(record, "start");
    let (positions, cell) = rows.split_last_chunk().unwrap();
    let cell = Cell::new(*cell, field!(record, "pbc")).unwrap();
    let structure = Structure::new(field!(record, "numbers"), positions.to_vec(), cell).unwrap();
    let start =
        Start { structure, masses: None, velocities: field!(record, "velocities"), fixed: field!(record, "fixed") };
    (start, if record["potential"] == "metal" { potentials::metal } else { potentials::chain })
}

#[test]
fn optimizers_follow_ase() {
    for record in records("FIRE") {
        for (optimizer, key) in OPTIMIZERS.into_iter().zip(["FIRE", "BFGS", "LBFGS"]) {
            let ((start, potential), ase) = (system(&record), &record[key]);
            let cell = record["pressure_gpa"].as_f64();
            let cell = cell.map(|pressure_gpa| FreeCell { pressure_gpa, mask: field!(record, "mask") });
            let settings = Relaxation { fmax: field!(record, "fmax"), ..relaxation(optimizer, cell) };
            let mut simulation = Simulation::new(start, Task::Relaxation(settings)).unwrap();
            let mut forces = Vec::new();
            let report = follow(&mut simulation, potential, |_, report, _| forces.push(report.largest_force)).unwrap();
            let name = format!("{} {key}", record["name"]);
            assert!(ase["early_force"].as_f64().is_none_or(|force| (forces[12] / force - 1.0).abs() < 1e-10), "{name}");
            // Over hundreds of steps among the chains' many wells, rounding alone decides where a run ends.
            if record["potential"] == "metal" {
                let end: Vec<Vector> = field!(ase, "end");
                assert!(distance(&frame(simulation.structure()), &end) < 1e-9, "{name}");
                assert_eq!(
                    (Some(report.step), report.ending),
                    (ase["steps"].as_u64(), Some(Ending::Converged)),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn velocity_verlet_follows_ase() {
    for record in records("velocities") {
        let (start, potential) = system(&record);
        let (simulation, report) = run(start, Task::Dynamics(dynamics(Ensemble::Nve, 100, 1.0)), potential).unwrap();
        let end: Vec<Vector> = field!(record, "end");
        // The record has ten decimals.
        assert!(distance(&frame(simulation.structure()), &end) < 1e-10, "{}", record["name"]);
        let motion = report.motion.unwrap();
        assert_eq!((report.step, motion.time_fs, motion.target_temperature), (100, 100.0, None));
        for (ours, key) in [(motion.kinetic_energy, "kinetic_energy"), (motion.temperature, "temperature")] {
            assert!((ours / record[key].as_f64().unwrap() - 1.0).abs() < 1e-11, "{} {key}", record["name"]);
        }
    }
}

#[test]
fn the_standard_masses_are_those_of_ase() {
    let standard = start(Structure::new((1..=118).collect(), vec![[0.0; 3]; 118], Cell::default()).unwrap());
    let given = Start { masses: field!(records("masses")[0], "masses"), ..standard.clone() };
    let task = Task::Dynamics(dynamics(Ensemble::Nvt(bath(300.0)), 0, 1.0));
    let [standard, given] = [standard, given].map(|start| Simulation::new(start, task).unwrap());
    assert_eq!(standard.velocities(), given.velocities());
}
