//! Thermostats, barostats and starts, against statistical mechanics.

use mlipd_atoms::vector::{Vector, add, dot, norm, scale, subtract};
use mlipd_atoms::{Cell, Condition, Structure};
use mlipd_dynamics::*;

use crate::ase::{records, system};
use crate::potentials::{Load, chain, ideal_gas, metal};
use crate::runs::*;

// From the definitions of the SI, which are within 1e-6 of the CODATA 2014 values.
const BOLTZMANN: f64 = 1.380649e-23 / 1.602176634e-19;
const GIGAPASCAL: f64 = 1e-21 / 1.602176634e-19;
const INERTIA: f64 = 1.66053907e-17 / 1.602176634e-19;

/// Something of each step, after the first tenth.
fn sample<T>(
    start: Start,
    settings: Dynamics,
    potential: impl Fn(&Structure) -> Load,
    measure: impl Fn(&Simulation, Motion, &Load) -> T,
) -> Vec<T> {
    let (mut simulation, mut values) = (Simulation::new(start, Task::Dynamics(settings)).unwrap(), Vec::new());
    let watch = |simulation: &Simulation, report: &Report, load: &Load| {
        values.extend((report.step >= settings.steps / 10).then(|| measure(simulation, report.motion.unwrap(), load)));
    };
    follow(&mut simulation, potential, watch).unwrap();
    values
}

fn moments(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (mean, values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() - 1) as f64)
}

/// From the means of 20 blocks.
fn standard_error(values: &[f64]) -> f64 {
    let means: Vec<_> = values.chunks_exact(values.len() / 20).map(|block| moments(block).0).collect();
    (moments(&means).1 / means.len() as f64).sqrt()
}

/// The mean within 2% and the variance within 10% of those of a gamma distribution.
#[track_caller]
fn assert_gamma(values: &[f64], shape: f64, unit: f64) {
    let (mean, variance) = moments(values);
    let errors = [mean / (shape * unit) - 1.0, variance / (shape * unit * unit) - 1.0];
    println!("mean and variance are off by {errors:.4?}");
    assert!(errors[0].abs() < 0.02 && errors[1].abs() < 0.1);
}

#[test]
fn the_kinetic_energy_is_canonical() {
    // Its bonds to hydrogen have a period of 11 fs.
    let held = system(&records("velocities")[1]).0;
    for (start, freedoms) in [(Start { fixed: None, ..held.clone() }, 30.0), (held, 24.0)] {
        let settings = dynamics(Ensemble::Nvt(bath(300.0)), 100_000, 1.0);
        let energies = sample(start, settings, chain, |_, motion, _| motion.kinetic_energy);
        assert_gamma(&energies, freedoms / 2.0, BOLTZMANN * 300.0);
    }
}

#[test]
fn an_ideal_gas_has_the_volumes_of_the_isobaric_ensemble() {
    // The weight is Vᴺ exp(−pV/kT). With four atoms, a measure that is wrong by a factor V is off by a fifth.
    let pressure_gpa = 0.2;
    for mask in [None, Some([false, false, true, false, false, false])] {
        let piston = Barostat { pressure_gpa, time_fs: 200.0, mask };
        let settings = dynamics(Ensemble::Npt(bath(150.0), piston), 400_000, 8.0);
        let mut start = copper(1, [true; 3]);
        start.masses = Some(vec![1.0, 4.0, 20.0, 40.0]);
        let measure = |simulation: &Simulation, motion: Motion, _: &Load| {
            (simulation.structure().cell().volume().unwrap(), motion.kinetic_energy)
        };
        let (volumes, energies): (Vec<_>, Vec<_>) = sample(start, settings, ideal_gas, measure).into_iter().unzip();
        assert_gamma(&volumes, 5.0, BOLTZMANN * 150.0 / (pressure_gpa * GIGAPASCAL));
        assert_gamma(&energies, 6.0, BOLTZMANN * 150.0);
    }
}

/// In GPa, with the part of the atoms' motion.
fn pressures(simulation: &Simulation, _: Motion, load: &Load) -> [f64; 6] {
    let volume = simulation.structure().cell().volume().unwrap();
    std::array::from_fn(|k| {
        let (i, j) = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)][k];
        let kinetic: f64 = simulation.velocities().unwrap().iter().map(|v| 63.546 * INERTIA * v[i] * v[j]).sum();
        (kinetic / volume - load.1.unwrap()[k]) / GIGAPASCAL
    })
}

#[test]
fn a_crystal_has_the_set_pressure() {
    let mut start = copper(2, [true; 3]);
    let sheared = |[x, y, z]: Vector| [x + 0.02 * y, y, 1.02 * z];
    let cell = Cell::new(start.structure.cell().vectors().map(sheared), [true; 3]).unwrap();
    let positions = start.structure.positions().iter().map(|&position| sheared(position)).collect();
    start.structure = Structure::new(vec![29; 32], positions, cell).unwrap();
    for mask in [None, Some([true; 6]), Some([false, false, true, false, false, true])] {
        let settings = dynamics(Ensemble::Npt(bath(600.0), Barostat { mask, ..PISTON }), 12_000, 4.0);
        let tensors = sample(start.clone(), settings, metal, pressures);
        let check = |values: Vec<f64>, expected: f64| {
            let (mean, error) = (moments(&values).0, standard_error(&values));
            println!("{mask:?}: {mean:.4} ± {error:.4} GPa");
            // The motion alone gives 0.7 GPa.
            assert!((mean - expected).abs() < 3.0 * error && error < 0.04);
        };
        match mask {
            None => check(tensors.iter().map(|p| (p[0] + p[1] + p[2]) / 3.0).collect(), 1.0),
            Some(mask) => (0..6).filter(|&k| mask[k]).for_each(|k| {
                check(tensors.iter().map(|p| p[k]).collect(), f64::from(k < 3));
            }),
        }
    }
}

#[test]
fn the_cell_changes_only_as_the_mask_says_and_never_rotates() {
    let strained = |mask, periodic| {
        let task = Task::Dynamics(dynamics(Ensemble::Npt(bath(300.0), Barostat { mask, ..PISTON }), 200, 2.0));
        *run(copper(1, periodic), task, metal).unwrap().0.structure().cell().vectors()
    };
    let [a, b, c] = strained(None, [true; 3]);
    assert!(a[0] != 3.6 && [a, b, c] == [[a[0], 0.0, 0.0], [0.0, a[0], 0.0], [0.0, 0.0, a[0]]]);
    let [a, b, c] = strained(Some([true, true, false, false, false, true]), [true, true, false]);
    assert!(a[0] != b[1] && a[1] != 0.0 && (a[1] - b[0]).abs() < 1e-14);
    assert_eq!((a[2], b[2], c), (0.0, 0.0, [0.0, 0.0, 3.6]));
}

#[test]
fn schedules_are_followed() {
    let linear = (Schedule::Linear { start: 100.0, end: 900.0 }, [100.0, 300.0, 500.0, 700.0, 900.0]);
    let triangle = (Schedule::Triangle { start: 100.0, peak: 700.0, period: 30 }, [100.0, 500.0, 500.0, 100.0, 500.0]);
    for (temperature, expected) in [(Schedule::Constant(250.0), [250.0; 5]), linear, triangle] {
        let settings = dynamics(Ensemble::Nvt(Thermostat { temperature, friction_per_fs: 10.0 }), 40, 1.0);
        let mut simulation = Simulation::new(molecule(&[[0.0; 3]; 10_000]), Task::Dynamics(settings)).unwrap();
        let mut motions = Vec::new();
        follow(&mut simulation, ideal_gas, |_, report, _| motions.push(report.motion.unwrap())).unwrap();
        assert_eq!(motions.len(), 41);
        for (motion, expected) in motions.iter().step_by(10).zip(expected) {
            assert!((motion.target_temperature.unwrap() - expected).abs() < 1e-10, "{motion:?}");
            assert!((motion.temperature / expected - 1.0).abs() < 0.03, "{motion:?}");
        }
    }
}

#[test]
fn at_zero_kelvin_npt_comes_to_rest_at_the_set_pressure() {
    for temperature in [Schedule::Constant(0.0), Schedule::Triangle { start: 0.0, peak: 1e-9, period: 100 }] {
        let ensemble = Ensemble::Npt(Thermostat { temperature, ..bath(0.0) }, Barostat { time_fs: 200.0, ..PISTON });
        let last = sample(copper(1, [true; 3]), dynamics(ensemble, 3000, 2.0), metal, pressures).pop().unwrap();
        assert!(last[..3].iter().all(|pressure| (pressure - 1.0).abs() < 1e-3), "{last:?}");
    }
}

#[test]
fn friction_is_the_rate_at_which_a_velocity_decays() {
    let start = Start { velocities: Some(vec![[0.01, 0.0, 0.0]]), ..molecule(&[[0.0; 3]]) };
    let (simulation, _) = run(start, Task::Dynamics(dynamics(Ensemble::Nvt(bath(0.0)), 25, 2.0)), ideal_gas).unwrap();
    assert!((simulation.velocities().unwrap()[0][0] - 0.01 / std::f64::consts::E).abs() < 1e-16);
}

fn first_velocities(start: Start, settings: Dynamics) -> Vec<Vector> {
    let task = Task::Dynamics(Dynamics { steps: 0, ..settings });
    run(start, task, ideal_gas).unwrap().0.velocities().unwrap().to_vec()
}

#[test]
fn a_drawn_start_is_maxwellian_and_at_rest() {
    let masses: Vec<_> = (0..40_000).map(|atom| [1.0, 200.0][atom % 2]).collect();
    let start = Start { masses: Some(masses.clone()), ..molecule(&vec![[0.0; 3]; masses.len()]) };
    let velocities =
        first_velocities(start, Dynamics { initial_temperature: Some(400.0), ..dynamics(Ensemble::Nve, 0, 1.0) });
    for (kind, mass) in masses[..2].iter().enumerate() {
        let energies: Vec<_> =
            velocities[kind..].iter().step_by(2).map(|&v| 0.5 * mass * INERTIA * dot(v, v)).collect();
        assert_gamma(&energies, 1.5, BOLTZMANN * 400.0);
    }
    assert!(norm(velocities.iter().zip(masses).fold([0.0; 3], |sum, (&v, mass)| add(sum, scale(v, mass)))) < 1e-10);
}

#[test]
fn the_first_velocities_come_from_the_first_source_that_is_given() {
    let (still, given) = (molecule(&[[0.0; 3]]), vec![[0.01, 0.02, 0.03]]);
    let moving = Start { velocities: Some(given.clone()), ..still.clone() };
    let [nve, nvt] = [Ensemble::Nve, Ensemble::Nvt(bath(100.0))].map(|ensemble| dynamics(ensemble, 0, 1.0));
    assert_eq!(first_velocities(still.clone(), nve), [[0.0; 3]]);
    assert_eq!(first_velocities(moving.clone(), nvt), given);
    let drawn = first_velocities(still.clone(), nvt)[0];
    let hotter = first_velocities(moving, Dynamics { initial_temperature: Some(400.0), ..nvt })[0];
    assert!(norm(drawn) > 0.0 && norm(subtract(hotter, scale(drawn, 2.0))) < 1e-17);
    for other in [Dynamics { seed: 8, ..nvt }, Dynamics { stream: 4, ..nvt }] {
        assert_ne!(first_velocities(still.clone(), other)[0], drawn);
    }
}

#[test]
fn runs_that_follow_each_other_with_one_seed_meet_different_noise() {
    // With the same noise, friction would make each end with the velocities of the one before.
    let task = Task::Dynamics(dynamics(Ensemble::Nvt(bath(300.0)), 500, 2.0));
    let (first, _) = run(molecule(&[[0.0; 3]]), task, ideal_gas).unwrap();
    let (second, _) = run(start(first.structure().clone()), task, ideal_gas).unwrap();
    let [first, second] = [first, second].map(|simulation| simulation.velocities().unwrap()[0]);
    assert!(norm(subtract(first, second)) > 0.1 * norm(first));
}

#[test]
fn the_random_numbers_are_those_of_chacha20() {
    // The stream of the zero key and nonce: RFC 8439, appendix A.1, test vector 1.
    let words = [0x76b8e0ada0f13d90u64, 0x405d6ae55386bd28].map(|word| word.swap_bytes() as f64 / 2f64.powi(64));
    let radius = (-2.0 * (1.0 - words[0]).ln() * BOLTZMANN * 300.0 / (12.011 * INERTIA)).sqrt();
    let (sin, cos) = (std::f64::consts::TAU * words[1]).sin_cos();
    let settings = Dynamics { seed: 0, stream: 0, ..dynamics(Ensemble::Nvt(bath(300.0)), 0, 1.0) };
    let [x, y, _] = first_velocities(molecule(&[[0.0; 3]]), settings)[0];
    assert!((x / (radius * cos) - 1.0).abs() < 1e-6 && (y / (radius * sin) - 1.0).abs() < 1e-6);
}

#[test]
fn fixed_components_stay_still_and_charge_and_spin_are_kept() {
    let (mut start, potential) = system(&records("velocities")[1]);
    start.structure = start.structure.with_condition(Condition::Charge, Some(-1.0)).unwrap();
    start.structure = start.structure.with_condition(Condition::Spin, Some(2.0)).unwrap();
    let relaxations =
        OPTIMIZERS.map(|optimizer| Task::Relaxation(Relaxation { steps: 150, ..relaxation(optimizer, None) }));
    let runs = [Ensemble::Nve, Ensemble::Nvt(bath(500.0))].map(|ensemble| Task::Dynamics(dynamics(ensemble, 50, 1.0)));
    for task in relaxations.into_iter().chain(runs) {
        let watch = |simulation: &Simulation, report: &Report, _: &Load| {
            let structure = simulation.structure();
            assert_eq!(Condition::ALL.map(|which| structure.given(which)), [Some(-1.0), Some(2.0)]);
            for (k, &fixed) in start.fixed.as_ref().unwrap().as_flattened().iter().enumerate() {
                let moved = structure.positions()[k / 3][k % 3] != start.structure.positions()[k / 3][k % 3];
                assert_eq!(moved, !fixed && report.step > 0);
                assert!(simulation.velocities().is_none_or(|velocities| (velocities[k / 3][k % 3] == 0.0) == fixed));
            }
        };
        follow(&mut Simulation::new(start.clone(), task).unwrap(), potential, watch).unwrap();
    }
}
