//! Bad settings, and simulations that go wrong.

use mlipd_atoms::{Cell, Structure};
use mlipd_dynamics::*;

use crate::potentials::{ideal_gas, metal};
use crate::runs::*;

fn refusal(start: &Start, task: Task) -> SetupError {
    Simulation::new(start.clone(), task).unwrap_err()
}

fn npt(barostat: Barostat) -> Task {
    Task::Dynamics(dynamics(Ensemble::Npt(bath(300.0), barostat), 5000, 2.0))
}

fn free(cell: FreeCell) -> Task {
    Task::Relaxation(relaxation(Optimizer::Lbfgs, Some(cell)))
}

fn nve() -> Task {
    Task::Dynamics(dynamics(Ensemble::Nve, 10, 2.0))
}

#[test]
fn a_bad_setting_is_named() {
    let (relax, md) = (relaxation(Optimizer::Fire, None), dynamics(Ensemble::Nve, 1, 1.0));
    let nvt = |thermostat| Task::Dynamics(Dynamics { ensemble: Ensemble::Nvt(thermostat), ..md });
    let scheduled = |temperature| nvt(Thermostat { temperature, ..bath(0.0) });
    for bad in [f64::NAN, f64::INFINITY, -1.0, 0.0] {
        let mut cases = vec![
            ("fmax", Task::Relaxation(Relaxation { fmax: bad, ..relax })),
            ("max_step", Task::Relaxation(Relaxation { max_step: bad, ..relax })),
            ("timestep_fs", Task::Dynamics(Dynamics { timestep_fs: bad, ..md })),
            ("friction_per_fs", nvt(Thermostat { friction_per_fs: bad, ..bath(0.0) })),
            ("barostat.time_fs", npt(Barostat { time_fs: bad, ..PISTON })),
            ("temperature.period", scheduled(Schedule::Triangle { start: 0.0, peak: 1.0, period: 1 })),
        ];
        if bad != 0.0 {
            cases.extend([
                ("initial_temperature", Task::Dynamics(Dynamics { initial_temperature: Some(bad), ..md })),
                ("temperature", nvt(bath(bad))),
                ("temperature.start", scheduled(Schedule::Linear { start: bad, end: 1.0 })),
                ("temperature.end", scheduled(Schedule::Linear { start: 1.0, end: bad })),
                ("temperature.peak", scheduled(Schedule::Triangle { start: 0.0, peak: bad, period: 2 })),
            ]);
        }
        if !bad.is_finite() {
            cases.push(("pressure_gpa", npt(Barostat { pressure_gpa: bad, ..PISTON })));
            cases.push(("pressure_gpa", free(FreeCell { pressure_gpa: bad, mask: None })));
        }
        for (name, task) in cases {
            let message = refusal(&copper(1, [true; 3]), task).to_string();
            assert!(message.starts_with(&format!("`{name}` is ")), "{message}");
        }
    }
}

#[test]
fn a_bad_start_is_refused() {
    let pair = molecule(&[[0.0; 3], [1.0; 3]]);
    let short = |name| SetupError::Length { name, length: 1, atoms: 2 };
    let velocity = [0.0, f64::INFINITY, 0.0];
    let unknown = start(Structure::new(vec![119], vec![[0.0; 3]], Cell::default()).unwrap());
    for (start, error) in [
        (Start { masses: Some(vec![1.0]), ..pair.clone() }, short("masses")),
        (Start { velocities: Some(vec![[0.0; 3]]), ..pair.clone() }, short("velocities")),
        (Start { fixed: Some(vec![[true; 3]]), ..pair.clone() }, short("fixed")),
        (Start { masses: Some(vec![1.0, 0.0]), ..pair.clone() }, SetupError::Mass { atom: 1, mass: 0.0 }),
        (Start { velocities: Some(vec![velocity; 2]), ..pair }, SetupError::Velocity { atom: 0, velocity }),
        (unknown.clone(), SetupError::UnknownMass { atom: 0, number: 119 }),
    ] {
        assert_eq!(refusal(&start, nve()), error);
    }
    assert!(Simulation::new(Start { masses: Some(vec![300.0]), ..unknown.clone() }, nve()).is_ok());
    assert!(Simulation::new(unknown, Task::Relaxation(relaxation(Optimizer::Fire, None))).is_ok());
}

#[test]
fn a_cell_is_free_only_where_that_has_a_meaning() {
    let (crystal, slab) = (copper(1, [true; 3]), copper(1, [true, true, false]));
    let only = |k| Some(std::array::from_fn(|j| j == k));
    for (start, mask, error) in [
        (&copper(1, [false; 3]), None, SetupError::NoVolume),
        (&crystal, Some([false; 6]), SetupError::EmptyMask),
        (&slab, only(2), SetupError::MaskNotPeriodic { component: "zz" }),
        (&slab, only(4), SetupError::MaskNotPeriodic { component: "xz" }),
    ] {
        assert_eq!(refusal(start, free(FreeCell { mask, ..FREE })), error);
        assert_eq!(refusal(start, npt(Barostat { mask, ..PISTON })), error);
    }
    assert_eq!(refusal(&slab, npt(PISTON)), SetupError::NotPeriodic);
    let held = Start { fixed: Some(vec![[false; 3], [true; 3], [true, false, true], [false; 3]]), ..crystal };
    assert_eq!(refusal(&held, free(FREE)), SetupError::PartlyFixed { atom: 2 });
    assert_eq!(refusal(&held, npt(PISTON)), SetupError::FixedUnderNpt { atom: 1 });
}

#[test]
fn bad_forces_are_a_failure() {
    for task in [free(FREE), npt(PISTON)] {
        let mut simulation = Simulation::new(copper(1, [true; 3]), task).unwrap();
        assert_eq!(simulation.advance(), Err(Failure::NoForces));
        let (still, stress) = ([[0.0; 3]; 4], Some([0.0; 6]));
        assert_eq!(simulation.complete(&still[1..], stress), Err(Failure::ForceCount { forces: 3, atoms: 4 }));
        assert_eq!(simulation.complete(&still, None), Err(Failure::MissingStress));
        assert!(matches!(simulation.complete(&still, Some([f64::NAN; 6])), Err(Failure::Stress { .. })));
        let forces = [[0.0; 3], [0.0; 3], [0.0, f64::NAN, 0.0], [0.0; 3]];
        assert!(matches!(simulation.complete(&forces, stress), Err(Failure::Force { atom: 2, number: 29, .. })));
        assert_eq!(simulation.complete(&[[1e200; 3]; 4], stress), Err(Failure::Overflow));
    }
}

#[test]
fn an_atom_that_is_too_fast_is_named_and_the_last_step_is_kept() {
    let moving =
        |speed| Start { velocities: Some(vec![[0.0; 3], [0.0, speed, 0.0]]), ..molecule(&[[0.0; 3], [1.0; 3]]) };
    assert!(run(moving(0.49), nve(), ideal_gas).is_ok());
    let mut simulation = Simulation::new(moving(0.51), nve()).unwrap();
    simulation.complete(&[[1.0; 3], [0.0; 3]], None).unwrap();
    let before = simulation.checkpoint();
    let message = simulation.advance().unwrap_err().to_string();
    assert!(message.starts_with("atom 1 (C) would move 1.020e0 Å") && message.contains("`timestep_fs`"), "{message}");
    assert_eq!(simulation.checkpoint(), before);
}

#[test]
fn a_cell_that_collapses_or_runs_away_is_a_failure() {
    let failure = |task| run(copper(1, [true; 3]), task, ideal_gas).unwrap_err();
    for optimizer in OPTIMIZERS {
        let pressed =
            |pressure_gpa| Task::Relaxation(relaxation(optimizer, Some(FreeCell { pressure_gpa, mask: None })));
        assert!(matches!(failure(pressed(50.0)), Failure::CellCollapsed { .. }));
        assert_eq!(failure(pressed(-50.0)), Failure::CellRanAway);
    }
    assert!(matches!(failure(npt(Barostat { pressure_gpa: 20.0, ..PISTON })), Failure::CellCollapsed { .. }));
    assert_eq!(failure(npt(Barostat { pressure_gpa: 0.0, ..PISTON })), Failure::CellRanAway);
    let light = run(copper(1, [true; 3]), npt(Barostat { time_fs: 1.0, ..PISTON }), metal);
    assert!(matches!(light, Err(Failure::CellTooFast { .. })));
}
