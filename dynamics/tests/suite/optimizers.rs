//! The optimisers where curvature is negative, zero or noisy.

use mlipd_atoms::vector::{Vector, combine, dot, subtract};
use mlipd_atoms::{Cell, Structure};
use mlipd_dynamics::*;

use crate::ase::{records, system};
use crate::potentials::{Load, ideal_gas, metal};
use crate::runs::*;

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The values and the vectors, by Jacobi's rotations.
fn eigenpairs(mut matrix: Vec<Vec<f64>>) -> (Vec<f64>, Vec<Vec<f64>>) {
    let size = matrix.len();
    let mut vectors: Vec<Vec<f64>> = (0..size).map(|i| (0..size).map(|j| f64::from(i == j)).collect()).collect();
    for (p, q) in (0..10).flat_map(|_| (0..size).flat_map(|p| (0..p).map(move |q| (p, q)))) {
        if matrix[p][q].abs() < 1e-18 {
            continue;
        }
        let (sin, cos) = (0.5 * (2.0 * matrix[p][q] / (matrix[p][p] - matrix[q][q])).atan()).sin_cos();
        let turn = |a: f64, b: f64| (cos * a + sin * b, cos * b - sin * a);
        matrix.iter_mut().for_each(|row| (row[p], row[q]) = turn(row[p], row[q]));
        for rows in [&mut matrix, &mut vectors] {
            (0..size).for_each(|k| (rows[p][k], rows[q][k]) = turn(rows[p][k], rows[q][k]));
        }
    }
    ((0..size).map(|i| matrix[i][i]).collect(), vectors)
}

/// Random waves, which have saddles everywhere, in a bowl.
fn hills(seed: u64, atoms: usize) -> impl Fn(&Structure) -> Load {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut wave = || ((0..3 * atoms).map(|_| 3.0 * random.f64() - 1.5).collect::<Vec<_>>(), 6.0 * random.f64());
    let waves: Vec<_> = (0..6 * atoms).map(|_| wave()).collect();
    move |structure| {
        let x = structure.positions().as_flattened();
        let mut forces: Vec<_> = x.iter().map(|x| -0.5 * x).collect();
        for (vector, phase) in &waves {
            let slope = libm::sin(inner(vector, x) + phase);
            forces.iter_mut().zip(vector).for_each(|(force, k)| *force += slope * k);
        }
        (forces.as_chunks().0.to_vec(), None)
    }
}

/// The positions and the forces of each step.
fn path(optimizer: Optimizer, seed: u64) -> Vec<[Vec<f64>; 2]> {
    let atoms = 1 + seed as usize % 10;
    let task = Task::Relaxation(Relaxation { steps: 200, ..relaxation(optimizer, None) });
    let (mut simulation, mut points) = (Simulation::new(molecule(&vec![[0.0; 3]; atoms]), task).unwrap(), Vec::new());
    let watch = |now: &Simulation, _: &Report, load: &Load| {
        points.push([now.structure().positions().concat(), load.0.concat()]);
    };
    follow(&mut simulation, hills(seed, atoms), watch).unwrap();
    points
}

fn minus(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

#[test]
fn bfgs_steps_as_with_a_diagonalised_hessian() {
    let mut by_negatives = [0; 3];
    for seed in 0..200 {
        let points = path(Optimizer::Bfgs, seed);
        let size = points[0][0].len();
        let mut hessian: Vec<Vec<_>> =
            (0..size).map(|i| (0..size).map(|j| 70.0 * f64::from(i == j)).collect()).collect();
        for pair in points.windows(2).take(40) {
            let (s, y) = (minus(&pair[1][0], &pair[0][0]), minus(&pair[0][1], &pair[1][1]));
            let (values, vectors) = eigenpairs(hessian.clone());
            by_negatives[values.iter().filter(|&&value| value < 0.0).count().min(2)] += 1;
            let along = |k| vectors.iter().zip(&values).map(|(v, w)| v[k] * inner(v, &pair[0][1]) / w.abs()).sum();
            let full: Vec<f64> = (0..size).map(along).collect();
            let longest = full.chunks(3).map(|row| inner(row, row).sqrt()).fold(0.2, f64::max);
            let error = minus(&s, &full.iter().map(|x| x * 0.2 / longest).collect::<Vec<_>>());
            assert!(inner(&error, &error).sqrt() < 1e-8, "seed {seed}: {error:?}");

            let hs: Vec<_> = hessian.iter().map(|row| inner(row, &s)).collect();
            let (sy, shs) = (inner(&s, &y), inner(&s, &hs));
            for (i, j) in (0..size).flat_map(|i| (0..size).map(move |j| (i, j))) {
                hessian[i][j] += y[i] * y[j] / sy - hs[i] * hs[j] / shs;
            }
        }
    }
    assert!(by_negatives.iter().all(|&count| count >= 3), "{by_negatives:?}");
}

#[test]
fn lbfgs_never_steps_against_the_forces() {
    let mut concave = 0;
    for seed in 0..200 {
        for pair in path(Optimizer::Lbfgs, seed).windows(2) {
            let s = minus(&pair[1][0], &pair[0][0]);
            assert!(inner(&s, &pair[0][1]) > 0.0, "seed {seed}");
            concave += usize::from(inner(&s, &pair[1][1]) > inner(&s, &pair[0][1]));
        }
    }
    assert!(concave > 100, "{concave}");
}

#[test]
fn a_barrier_is_left_and_a_constant_slope_is_followed() {
    let double_well: fn(f64) -> f64 = |x| x - x.powi(3);
    let funnel: fn(f64) -> f64 = |x| (5.0 * (1.0 - x)).clamp(-1.0, 1.0);
    for (optimizer, force) in OPTIMIZERS.into_iter().flat_map(|o| [(o, double_well), (o, funnel)]) {
        let potential = |structure: &Structure| (vec![[force(structure.positions()[0][0]), 0.0, 0.0]], None);
        let task = Task::Relaxation(relaxation(optimizer, None));
        let (simulation, _) = run(molecule(&[[0.05, 0.0, 0.0]]), task, potential).unwrap();
        assert!(distance(simulation.structure().positions(), &[[1.0, 0.0, 0.0]]) < 1e-3, "{optimizer:?}");
    }
}

#[test]
fn the_noise_of_float32_does_not_drive_a_structure_from_its_minimum() {
    let rounded = |rows: &[Vector]| rows.iter().map(|row| row.map(|x| f64::from(x as f32))).collect::<Vec<_>>();
    for (record, cell) in [(0, None), (4, Some(FREE))] {
        let (start, exact) = system(&records("FIRE")[record]);
        let noisy = |structure: &Structure| {
            let (forces, stress) = exact(&structure.moved_to(rounded(structure.positions())).unwrap());
            (rounded(&forces), stress.map(|stress| stress.map(|x| f64::from(x as f32))))
        };
        for optimizer in OPTIMIZERS {
            let task = Task::Relaxation(Relaxation { fmax: 1e-12, steps: 3000, ..relaxation(optimizer, cell) });
            let mut forces = Vec::new();
            let mut simulation = Simulation::new(start.clone(), task).unwrap();
            follow(&mut simulation, noisy, |_, report, _| forces.push(report.largest_force)).unwrap();
            let worst = forces[forces.len() / 2..].iter().copied().fold(0.0, f64::max);
            assert!(forces.len() == 3001 && worst < 0.1, "{record} {optimizer:?} {worst:e}");
        }
    }
}

#[test]
fn a_slab_relaxes_in_its_plane_however_that_lies() {
    let (flat, _) = system(&records("FIRE")[8]);
    let rotation = [[2.0, -1.0, 2.0], [2.0, 2.0, -1.0], [-1.0, 2.0, 2.0]].map(|row| row.map(|x| x / 3.0));
    let turned =
        |structure: &Structure| frame(structure).iter().map(|&row| combine(row, &rotation)).collect::<Vec<_>>();
    let rows = turned(&flat.structure);
    let (positions, cell) = rows.split_last_chunk().unwrap();
    let cell = Cell::new(*cell, [true, true, false]).unwrap();
    let tilted = start(Structure::new(flat.structure.numbers().to_vec(), positions.to_vec(), cell).unwrap());
    // The rows of the cell's force depend on the axes, so the runs stop by their steps.
    let task =
        |mask| Relaxation { fmax: 1e-12, steps: 60, ..relaxation(Optimizer::Fire, Some(FreeCell { mask, ..FREE })) };
    let (masked, _) = run(flat, Task::Relaxation(task(Some([true, true, false, false, false, true]))), metal).unwrap();
    let (spanned, _) = run(tilted, Task::Relaxation(task(None)), metal).unwrap();
    assert!(distance(&frame(spanned.structure()), &turned(masked.structure())) < 1e-10);
    let stretch = subtract(spanned.structure().cell().vectors()[0], cell.vectors()[0]);
    assert!(dot(stretch, stretch) > 1e-3);
}

#[test]
fn a_relaxation_ends_when_it_converges_or_its_steps_are_used_up() {
    for optimizer in OPTIMIZERS {
        let task = |steps| Task::Relaxation(Relaxation { steps, ..relaxation(optimizer, None) });
        let (simulation, report) = run(copper(1, [true; 3]), task(0), ideal_gas).unwrap();
        assert_eq!(report, Report { step: 0, largest_force: 0.0, motion: None, ending: Some(Ending::Converged) });
        assert_eq!(simulation.velocities(), None);
        for steps in [0, 2] {
            let (_, report) = run(copper(1, [true; 3]), task(steps), metal).unwrap();
            assert_eq!((report.step, report.ending), (steps, Some(Ending::Steps)));
        }
    }
}

#[test]
fn sizes_are_known_before_they_are_allocated() {
    let task = Task::Relaxation(relaxation(Optimizer::Bfgs, None));
    assert_eq!((task.bytes(usize::MAX), task.checkpoint_bytes(usize::MAX)), (usize::MAX, usize::MAX));
    // Its inverse Hessian would take 360 GB.
    let mut simulation = Simulation::new(molecule(&vec![[0.0; 3]; 100_000]), task).unwrap();
    simulation.complete(&vec![[1.0; 3]; 100_000], None).unwrap();
    assert!(task.bytes(100_000) > 360_000_000_000 && simulation.cost() > 90_000_000_000);
}
