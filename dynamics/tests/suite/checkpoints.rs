//! Resuming, from good bytes and from bad.

use std::path::Path;

use mlipd_atoms::{Cell, Condition, Structure};
use mlipd_dynamics::*;

use crate::ase::{records, system};
use crate::potentials::{Potential, metal};
use crate::runs::*;

/// One of each kind, with the name of its fixture. A change here is a change to the fixtures, so add but do not edit.
fn kinds() -> Vec<(&'static str, Start, Task)> {
    let crystal = copper(1, [true; 3]);
    let held = Start { fixed: Some(vec![[true; 3], [false; 3], [false; 3], [false; 3]]), ..crystal.clone() };
    let mut given = Start { masses: Some(vec![50.0, 60.0, 70.0, 80.0]), ..held.clone() };
    given.velocities = Some(vec![[0.001, -0.002, 0.003]; 4]);
    given.structure = given.structure.with_condition(Condition::Charge, Some(1.0)).unwrap();
    let mask = Some([true, false, true, false, false, true]);
    let relax = |optimizer, cell| Task::Relaxation(Relaxation { fmax: 1e-9, steps: 8, ..relaxation(optimizer, cell) });
    let md = |ensemble| Task::Dynamics(dynamics(ensemble, 8, 2.0));
    let linear = Thermostat { temperature: Schedule::Linear { start: 0.0, end: 500.0 }, ..bath(0.0) };
    let triangle = Thermostat { temperature: Schedule::Triangle { start: 0.0, peak: 500.0, period: 5 }, ..bath(0.0) };
    vec![
        ("fire", crystal.clone(), relax(Optimizer::Fire, Some(FreeCell { pressure_gpa: 2.0, mask }))),
        ("bfgs", held.clone(), relax(Optimizer::Bfgs, None)),
        ("lbfgs", held.clone(), relax(Optimizer::Lbfgs, Some(FREE))),
        ("nve", given, md(Ensemble::Nve)),
        ("nvt", held, md(Ensemble::Nvt(linear))),
        ("npt", crystal.clone(), md(Ensemble::Npt(bath(300.0), PISTON))),
        ("npt-mask", crystal, md(Ensemble::Npt(triangle, Barostat { mask, ..PISTON }))),
    ]
}

fn kind(name: &str) -> (Start, Task) {
    kinds().into_iter().find(|kind| kind.0 == name).map(|(_, start, task)| (start, task)).unwrap()
}

/// What `Simulation::checkpoint` gave at step 3.
fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/version-1/{name}.bin"))).unwrap()
}

fn resumed(start: &Start, task: Task, bytes: &[u8]) -> Result<Simulation, SetupError> {
    Simulation::new(start.clone(), task).unwrap().resume(bytes)
}

fn history(mut simulation: Simulation, potential: Potential) -> Vec<(Report, Structure, Vec<u8>)> {
    let mut steps = Vec::new();
    follow(&mut simulation, potential, |now, report, _| {
        steps.push((*report, now.structure().clone(), now.checkpoint()))
    })
    .unwrap();
    steps
}

fn sealed(content: &[u8]) -> Vec<u8> {
    [content, &crc32fast::hash(content).to_le_bytes()].concat()
}

#[test]
fn resuming_gives_the_same_bits() {
    let mut cases: Vec<_> = kinds().into_iter().map(|(_, start, task)| (start, task, metal as Potential, 1)).collect();
    // These meet negative curvature, and fill the memory of L-BFGS.
    let (start, potential) = system(&records("FIRE")[0]);
    for optimizer in OPTIMIZERS {
        let task = Task::Relaxation(Relaxation { steps: 150, ..relaxation(optimizer, None) });
        cases.push((start.clone(), task, potential, 7));
    }
    for (start, task, potential, stride) in cases {
        let whole = history(Simulation::new(start.clone(), task).unwrap(), potential);
        for (step, (_, _, bytes)) in whole.iter().enumerate().step_by(stride) {
            assert!(bytes.len() <= task.checkpoint_bytes(start.structure.atoms()));
            assert!(history(resumed(&start, task, bytes).unwrap(), potential) == whole[step..], "{task:?} {step}");
        }
    }
}

#[test]
fn checkpoints_of_version_1_resume() {
    for (name, start, task) in kinds() {
        let whole = history(Simulation::new(start.clone(), task).unwrap(), metal);
        let rest = history(resumed(&start, task, &fixture(name)).unwrap(), metal);
        assert_eq!((rest.len(), rest[0].0.step, &rest[0].2), (6, 3, &fixture(name)), "{name}");
        assert!(distance(&frame(&rest[5].1), &frame(&whole[8].1)) < 1e-12, "{name}");
    }
}

#[test]
fn the_end_and_the_seed_may_differ() {
    let (start, Task::Dynamics(settings)) = kind("npt") else { panic!() };
    let longer = Dynamics { steps: 12, ..settings };
    let whole = history(Simulation::new(start.clone(), Task::Dynamics(longer)).unwrap(), metal);
    let rest = |settings| history(resumed(&start, Task::Dynamics(settings), &whole[3].2).unwrap(), metal);
    assert!(rest(Dynamics { seed: 1, stream: 1, ..longer }) == whole[3..]);
    assert_eq!(rest(Dynamics { steps: 3, ..settings })[0].0, Report { ending: Some(Ending::Steps), ..whole[3].0 });
    let shorter = Task::Dynamics(Dynamics { steps: 2, ..settings });
    assert_eq!(resumed(&start, shorter, &whole[3].2).unwrap_err(), SetupError::Beyond { step: 3 });
    assert!(resumed(&start, Task::Dynamics(longer), &fixture("npt")).is_ok());

    let (start, Task::Relaxation(settings)) = kind("bfgs") else { panic!() };
    let loose = Task::Relaxation(Relaxation { fmax: 10.0, steps: 100, ..settings });
    assert_eq!(history(resumed(&start, loose, &fixture("bfgs")).unwrap(), metal)[0].0.ending, Some(Ending::Converged));
}

#[test]
fn any_other_difference_is_named() {
    let differs = |kind, start: &Start, task, name| {
        assert_eq!(resumed(start, task, &fixture(kind)).unwrap_err(), SetupError::Differs { name });
    };
    let (start, Task::Relaxation(same)) = kind("lbfgs") else { panic!() };
    for (settings, name) in [
        (Relaxation { optimizer: Optimizer::Bfgs, ..same }, "optimizer"),
        (Relaxation { max_step: 0.1, ..same }, "max_step"),
        (Relaxation { cell: None, ..same }, "cell"),
        (Relaxation { cell: Some(FreeCell { pressure_gpa: 1.0, ..FREE }), ..same }, "pressure_gpa"),
        (Relaxation { cell: Some(FreeCell { mask: Some([true; 6]), ..FREE }), ..same }, "mask"),
    ] {
        differs("lbfgs", &start, Task::Relaxation(settings), name);
    }
    differs("nve", &start, Task::Relaxation(same), "task");

    let (start, Task::Dynamics(same)) = kind("npt") else { panic!() };
    let npt = |thermostat, barostat| Dynamics { ensemble: Ensemble::Npt(thermostat, barostat), ..same };
    for (settings, name) in [
        (Dynamics { timestep_fs: 1.0, ..same }, "timestep_fs"),
        (Dynamics { initial_temperature: Some(0.0), ..same }, "initial_temperature"),
        (Dynamics { ensemble: Ensemble::Nvt(bath(300.0)), ..same }, "ensemble"),
        (npt(bath(301.0), PISTON), "temperature"),
        (npt(Thermostat { friction_per_fs: 1.0, ..bath(300.0) }, PISTON), "friction_per_fs"),
        (npt(bath(300.0), Barostat { time_fs: 1.0, ..PISTON }), "barostat.time_fs"),
        (npt(bath(300.0), Barostat { pressure_gpa: 0.0, ..PISTON }), "pressure_gpa"),
        (npt(bath(300.0), Barostat { mask: Some([true; 6]), ..PISTON }), "mask"),
    ] {
        differs("npt", &start, Task::Dynamics(settings), name);
    }

    let (start, task @ Task::Dynamics(same)) = kind("nvt") else { panic!() };
    differs("nvt", &start, Task::Dynamics(Dynamics { steps: 9, ..same }), "steps");
    let (old, with) = (&start.structure, |structure| Start { structure, ..start.clone() });
    let built = |number, cell| with(Structure::new(vec![number; 4], old.positions().to_vec(), cell).unwrap());
    for (start, name) in [
        (built(28, *old.cell()), "numbers"),
        (copper(2, [true; 3]), "numbers"),
        (with(old.moved_to(vec![[0.0; 3]; 4]).unwrap()), "positions"),
        (built(29, Cell::default()), "structure.cell"),
        (with(copper(1, [true, true, false]).structure), "pbc"),
        (with(old.clone().with_condition(Condition::Charge, Some(1.0)).unwrap()), "charge"),
        (with(old.clone().with_condition(Condition::Spin, Some(3.0)).unwrap()), "spin"),
        (Start { masses: Some(vec![63.0; 4]), ..start.clone() }, "masses"),
        (Start { velocities: Some(vec![[0.0; 3]; 4]), ..start.clone() }, "velocities"),
        (Start { fixed: None, ..start.clone() }, "fixed"),
    ] {
        differs("nvt", &start, task, name);
    }
}

#[test]
fn damage_is_refused() {
    for (name, start, task) in kinds() {
        let good = fixture(name);
        let content = &good[..good.len() - 4];
        let refusal = |bytes: &[u8]| resumed(&start, task, bytes).unwrap_err();
        for at in 0..content.len() {
            assert!(matches!(refusal(&good[..at]), SetupError::Damaged { .. }));
            refusal(&sealed(&content[..at]));
            let mut flipped = good.clone();
            flipped[at] ^= 1 << (at % 8);
            refusal(&flipped);
        }
        assert!(matches!(refusal(&sealed(&[content, &[0]].concat())), SetupError::Damaged { .. }));
        let later = sealed(&[&content[..8], &[2], &content[9..]].concat());
        assert_eq!(refusal(&later), SetupError::Version { version: 2 });
    }
}

#[test]
fn forged_numbers_end_in_an_error_or_in_finite_steps() {
    let floats = [0.0, -1.0, 30.0, 1e-300, 1e9, -1e150, f64::MAX, f64::NAN].map(f64::to_bits);
    let words = [&floats[..], &[1, 12, 100, 1 << 40, u64::MAX]].concat();
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(5), [0; 3]);
    for (name, start, task) in kinds() {
        let good = fixture(name);
        for at in 0..good.len() - 11 {
            for _ in 0..3 {
                let mut content = good[..good.len() - 4].to_vec();
                content[at..at + 8].copy_from_slice(&words[random.usize(..words.len())].to_le_bytes());
                let Ok(mut simulation) = resumed(&start, task, &sealed(&content)) else {
                    outcomes[0] += 1;
                    continue;
                };
                let forces = [0.3, -0.2, 0.1, -0.4].map(|force| [force, random.f64() - 0.5, 0.0]);
                let outcome = follow(
                    &mut simulation,
                    |_| (forces.to_vec(), Some([0.01; 6])),
                    |_, report, _| {
                        assert!(
                            report.largest_force.is_finite() && report.motion.is_none_or(|m| m.temperature.is_finite())
                        );
                    },
                );
                outcomes[1 + usize::from(outcome.is_ok())] += 1;
            }
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
