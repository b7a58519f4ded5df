//! Whether Ewald and PME reach the accuracy that they are asked for.

use fastrand::Rng;
use mlipd_atoms::Prediction;
use mlipd_atoms::vector::{add, combine, scale};
use mlipd_physics::coulomb::{Method, Settings};

use super::case::{COULOMB, Case, SKEWED, SLAB, accuracy, cuboid, means};
use crate::SPLIT;

const ACCURACIES: [f64; 6] = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9];

fn rms(values: impl ExactSizeIterator<Item = f64>, atoms: usize) -> f64 {
    (values.map(|x| x * x).sum::<f64>() / atoms as f64).sqrt()
}

/// The errors of forces and energy, as `accuracy` is defined.
fn errors(case: &Case, found: &Prediction, exact: &Prediction) -> [f64; 2] {
    let (atoms, forces) = (case.charges.len(), exact.forces.as_flattened());
    let spacing = (case.volume() / atoms as f64).cbrt();
    let unit = COULOMB * rms(case.charges.iter().copied(), atoms).powi(2) / spacing;
    let force = rms(forces.iter().copied(), atoms).max(unit / spacing).min(COULOMB);
    let energy = exact.energy.abs().max(unit * (atoms as f64).sqrt());
    let differences = found.forces.as_flattened().iter().zip(forces).map(|(a, b)| a - b);
    [rms(differences, atoms) / force, (found.energy - exact.energy).abs() / energy]
}

fn hold(cases: &[Case]) {
    for (index, case) in cases.iter().enumerate() {
        let exact = case.run(Method::Ewald, &accuracy(1e-12));
        for method in SPLIT {
            for wanted in ACCURACIES {
                let errors = errors(case, &case.run(method, &accuracy(wanted)), &exact);
                assert!(errors.iter().all(|&error| error < wanted), "case {index}, {method:?}, {wanted:e}: {errors:?}");
            }
        }
    }
}

fn crystals() -> Vec<Case> {
    let hexagonal = [[3.25, 0.0, 0.0], [-1.625, 1.625 * 3f64.sqrt(), 0.0], [0.0, 0.0, 5.2]];
    let (a, b) = (1.0 / 3.0, 2.0 / 3.0);
    let wurtzite = [([a, b, 0.0], 2.0), ([b, a, 0.5], 2.0), ([a, b, 0.38], -2.0), ([b, a, 0.88], -2.0)];
    let oxygens = [[0.5, 0.5, 0.0], [0.5, 0.0, 0.5], [0.0, 0.5, 0.5]].map(|site| (site, -2.0));
    let perovskite = [&[([0.0; 3], 2.0), ([0.5; 3], 4.0)], &oxygens[..]].concat();
    vec![
        Case::face_centred(5.64, 0.5),
        Case::face_centred(5.41, 0.25),
        Case::caesium_chloride(4.12),
        Case::rock_salt(5.64),
        Case::crystal(hexagonal, &wurtzite),
        Case::crystal(cuboid([3.9; 3]), &perovskite),
        Case::crystal(Case::face_centred(5.46, 0.5).cell, &[([0.0; 3], 2.0), ([0.25; 3], -1.0), ([0.75; 3], -1.0)]),
        // Like charges in a background.
        Case::crystal(cuboid([4.0; 3]), &[([0.0; 3], 1.0)]),
        Case::caesium_chloride(4.12).with_charges(|_, _| 1.0).repeated([3, 3, 3]),
        Case::rock_salt(5.64).repeated([3, 3, 3]),
        Case::caesium_chloride(4.12).repeated([4, 4, 4]),
    ]
}

#[test]
fn perfect_crystals() {
    hold(&crystals());
}

#[test]
fn rattled_crystals() {
    let random = &mut Rng::with_seed(1);
    let rattle = |case: Case| case.rattled(random, 0.1).moved([random.f64(), random.f64(), random.f64()]);
    hold(&crystals().into_iter().map(rattle).collect::<Vec<_>>());
}

/// The worst case for a mesh: where its size is a multiple of the repeats, every cell errs alike.
#[test]
fn supercells_that_share_their_mesh() {
    let random = &mut Rng::with_seed(7);
    let case = |_| {
        let (cell, repeats) = (Case::caesium_chloride(3.0 + 4.0 * random.f64()), random.usize(2..=3));
        let net = f64::from(random.u8(..2));
        cell.with_charges(|_, charge| charge + net).rattled(random, 0.1).repeated([repeats; 3])
    };
    hold(&(0..40).map(case).collect::<Vec<_>>());
}

#[test]
fn disordered_matter() {
    let random = &mut Rng::with_seed(2);
    let [a, b, c] = SKEWED;
    hold(&[
        Case::gas(random, cuboid([17.0; 3]), 500),
        Case::gas(random, cuboid([60.0; 3]), 40),
        Case::gas(random, cuboid([2.5, 3.0, 70.0]), 40),
        Case::gas(random, cuboid([2.0, 25.0, 30.0]), 100),
        Case::gas(random, [b, add(a, scale(b, 3.0)), add(c, scale(a, -5.0))], 20),
        Case::gas(random, SKEWED, 20).with_charges(|_, charge| charge + 0.3),
        Case::gas(random, SKEWED, 20).with_charges(|_, charge| 10.0 * charge),
        Case::gas(random, cuboid([12.0; 3]), 150)
            .with_charges(|atom, charge| if atom == 0 { 3.0 } else { charge / 100.0 }),
        Case::water(random, [6, 6, 6]),
        Case::water(random, [1, 1, 1]).with_cell(cuboid([20.0; 3])),
        Case::water(random, [3, 3, 3]).with_cell(cuboid([50.0; 3])),
        Case::rock_salt(4.2).repeated([3, 3, 3]).with_charges(|_, charge| 2.0 * charge).with_cell(cuboid([40.0; 3])),
    ]);
}

#[test]
fn slabs() {
    let random = &mut Rng::with_seed(3);
    let stripes = Case::rock_salt(5.64).with_charges(|atom, _| [1.0, -1.0][atom % 2]).repeated([1, 3, 1]);
    let slabs = [
        Case::gas(random, SKEWED, 20),
        Case::gas(random, cuboid([3.0, 3.0, 40.0]), 30),
        Case::gas(random, cuboid([30.0, 4.0, 3.0]), 30),
        Case::water(random, [4, 4, 2]),
        Case::rock_salt(5.64).repeated([2, 2, 2]),
        Case::caesium_chloride(4.12).repeated([1, 1, 4]),
        Case::crystal(cuboid([2.5, 2.5, 2.5]), &[([0.0; 3], 1.0), ([0.5, 0.5, 0.0], -1.0)]),
        stripes,
    ];
    hold(&slabs.map(|case| case.with_periodic(SLAB)));
}

#[test]
fn random_small_cells() {
    let random = &mut Rng::with_seed(4);
    let case = |_| {
        let mut row =
            |axis: usize| [0, 1, 2].map(|k| if k == axis { 0.5 + random.f64() } else { 0.6 * random.f64() - 0.3 });
        let cell = [0, 1, 2].map(|axis| combine(row(axis), &SKEWED));
        let (atoms, net) = (random.usize(2..=8), if random.bool() { 0.0 } else { random.f64() });
        Case::gas(random, cell, atoms).with_charges(|_, charge| charge + net)
    };
    hold(&(0..30).map(case).collect::<Vec<_>>());
}

#[test]
fn fixed_settings_reach_the_accuracy_or_are_refused() {
    let random = &mut Rng::with_seed(5);
    let cases = [
        Case::water(random, [3, 3, 3]),
        Case::face_centred(5.64, 0.5),
        Case::gas(random, SKEWED, 12).with_periodic(SLAB),
    ];
    let mut served = 0;
    for case in cases {
        let exact = case.run(Method::Ewald, &accuracy(1e-12));
        for _ in 0..60 {
            let mut maybe =
                |least: f64, most: f64| (random.u8(..3) == 0).then(|| least + (most - least) * random.f64());
            let (cutoff, alpha, mesh_spacing) = (maybe(4.0, 14.0), maybe(0.2, 0.8), maybe(0.3, 1.2));
            let mesh =
                maybe(8.0, 30.0).filter(|_| mesh_spacing.is_none()).map(|size| [0, 1, 3].map(|k| size as u32 + k));
            let (spline_order, wanted) = (maybe(5.0, 13.0).map(|order| order as u32), ACCURACIES[random.usize(..4)]);
            let settings = Settings { cutoff, alpha, accuracy: Some(wanted), mesh_spacing, mesh, spline_order };
            match case.attempt(Method::Pme, &settings, means()) {
                Ok(found) => {
                    let errors = errors(&case, &found, &exact);
                    assert!(errors.iter().all(|&error| error < wanted), "{settings:?}: {errors:?}");
                    served += 1;
                }
                Err(error) => {
                    let fixed = [cutoff.is_some(), alpha.is_some(), mesh.is_some() || mesh_spacing.is_some()];
                    assert!(fixed.iter().filter(|&&fixed| fixed).count() > 1, "{settings:?}: {error}");
                    assert!(error.to_string().contains("reach an accuracy of about"), "{error}");
                    case.run(Method::Pme, &Settings { accuracy: None, ..settings });
                }
            }
        }
    }
    assert!(served > 140, "{served}");
}
