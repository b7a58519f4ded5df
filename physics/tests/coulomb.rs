//! The Coulomb term against known constants, textbook sums, torch-pme and its own energy.

mod coulomb {
    mod accuracy;
    pub mod case;
    pub mod reference;
    mod refusals;
}

use fastrand::Rng;
use mlipd_atoms::vector::{add, scale};
use mlipd_atoms::{Output, Prediction};
use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::electrostatics::VOIGT;
use mlipd_physics::coulomb::{Method, Settings};
use mlipd_physics::terms::Means;
use mlipd_physics::terms::release;
use serde_json::{Value, from_value};

use self::coulomb::case::{COULOMB, Case, SKEWED, SLAB, accuracy, cuboid, means};
use self::coulomb::reference;

const SPLIT: [Method; 2] = [Method::Ewald, Method::Pme];

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let largest = found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap();
    assert!(largest <= tolerance, "off by {largest:e}: {found:?} for {expected:?}");
}

fn potentials(prediction: &Prediction) -> &[f64] {
    &prediction.arrays[&Output::ChargeGradients].values
}

#[track_caller]
fn assert_alike(found: &Prediction, expected: &Prediction, tolerance: f64) {
    assert_close(&[found.energy], &[expected.energy], tolerance);
    assert_close(&found.energies, &expected.energies, tolerance);
    assert_close(found.forces.as_flattened(), expected.forces.as_flattened(), tolerance);
    assert_close(potentials(found), potentials(expected), tolerance);
    assert_close(&found.stress.unwrap_or_default(), &expected.stress.unwrap_or_default(), tolerance);
}

fn gas(seed: u64) -> Case {
    Case::gas(&mut Rng::with_seed(seed), SKEWED, 9)
}

fn charged(seed: u64) -> Case {
    gas(seed).with_charges(|_, charge| charge + 0.2)
}

#[test]
fn madelung_constants_come_with_the_defaults() {
    // The lattice constant moves the crystal over the ladders of settings.
    for side in (0..40).map(|step| 3.0 + 0.1 * f64::from(step)) {
        for (case, distance, constant) in [
            (Case::face_centred(side, 0.5), 0.5, 1.747_564_594_633),
            (Case::rock_salt(side), 0.5, 1.747_564_594_633),
            (Case::caesium_chloride(side), 3f64.sqrt() / 2.0, 1.762_674_773_071),
            (Case::face_centred(side, 0.25), 3f64.sqrt() / 4.0, 1.638_055_053_389),
        ] {
            for method in SPLIT {
                let energy = case.run(method, &Settings::default()).energy;
                assert_close(
                    &[-2.0 * energy * distance * side / COULOMB / case.charges.len() as f64],
                    &[constant],
                    1e-6,
                );
            }
        }
    }
}

#[test]
fn every_method_matches_its_textbook_sum_on_every_instruction_set() {
    let (none, tight) = (Settings::default(), accuracy(1e-12));
    let dsf = |alpha: f64| Settings { alpha: Some(alpha), cutoff: Some(9.0), ..Settings::default() };
    let molecule = charged(1).with_periodic([false; 3]);
    let mut apart = molecule.clone();
    apart.positions[4][1] = 1e8;
    let slab =
        Case::gas(&mut Rng::with_seed(2), [[5.0, 0.0, 0.0], [1.5, 4.0, 0.0], [0.0, 0.0, 9.0]], 9).with_periodic(SLAB);
    let mut checks = vec![(apart.clone(), Method::Direct, none.clone(), reference::direct(&apart))];
    for case in [molecule.clone(), charged(3).with_periodic([false, true, false]), slab.clone(), charged(3)] {
        checks.push((case.clone(), Method::Dsf, none.clone(), reference::dsf(&case, 0.2, 12.0)));
        checks
            .extend([0.0, 1.5].map(|alpha| (case.clone(), Method::Dsf, dsf(alpha), reference::dsf(&case, alpha, 9.0))));
    }
    for method in SPLIT {
        checks.push((molecule.clone(), method, none.clone(), reference::direct(&molecule)));
        checks.push((charged(4), method, tight.clone(), reference::ewald(&charged(4))));
        checks.push((slab.clone(), method, tight.clone(), reference::parry(&slab)));
    }
    for (case, method, settings, expected) in checks {
        let best = case.run(method, &settings);
        let energies: Vec<f64> = expected.iter().zip(&case.charges).map(|(potential, q)| potential * q / 2.0).collect();
        assert_close(potentials(&best), &expected, 2e-11);
        assert_close(&best.energies, &energies, 2e-11);
        assert_close(&[best.energy], &[energies.iter().sum()], 2e-11);
        assert_eq!(best.stress.is_some(), case.periodic.contains(&true));
        for isa in InstructionSet::available() {
            assert_alike(&case.attempt(method, &settings, Means { isa, ..means() }).unwrap(), &best, 1e-11);
        }
    }
}

#[test]
fn ewald_and_pme_match_torch_pme() {
    let records: Vec<Value> =
        include_str!("coulomb/torch-pme.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(records.len(), 2);
    for record in records {
        let numbers = |key: &str| from_value::<Vec<f64>>(record[key].clone()).unwrap();
        let vectors = |key: &str| from_value::<Vec<[f64; 3]>>(record[key].clone()).unwrap();
        let empty = Case::crystal(vectors("cell").try_into().unwrap(), &[]);
        let case = Case { positions: vectors("positions"), charges: numbers("charges"), ..empty };
        for method in SPLIT {
            let found = case.run(method, &accuracy(1e-9));
            assert_close(&[found.energy], &[record["energy"].as_f64().unwrap()], 1e-7);
            assert_close(found.forces.as_flattened(), vectors("forces").as_flattened(), 1e-7);
            assert_close(&found.stress.unwrap(), &numbers("stress"), 1e-8);
            assert_close(potentials(&found), &numbers("charge_gradients"), 1e-7);
        }
    }
}

#[test]
fn results_do_not_depend_on_alpha() {
    for case in [charged(5), gas(6).with_periodic(SLAB)].map(Case::with_stresses) {
        let expected = case.run(Method::Ewald, &accuracy(1e-12));
        for (method, alpha) in SPLIT.into_iter().flat_map(|method| [0.15, 0.4, 0.9].map(|alpha| (method, alpha))) {
            let found = case.run(method, &Settings { alpha: Some(alpha), ..accuracy(1e-9) });
            assert_alike(&found, &expected, 2e-8);
            assert_close(&found.arrays[&Output::Stresses].values, &expected.arrays[&Output::Stresses].values, 1e-9);
        }
    }
}

/// Holds forces, dE/dq and stress to central differences of the energy, and per-atom stresses to those of each atom's.
fn check_derivatives(case: &Case, method: Method, settings: &Settings) {
    const STEP: f64 = 1e-5;
    let found = case.clone().with_stresses().run(method, settings);
    let slopes = |change: &dyn Fn(f64) -> Case| -> Vec<f64> {
        let [after, before] = [STEP, -STEP].map(|step| change(step).run(method, settings).energies);
        after.iter().zip(before).map(|(after, before)| (after - before) / (2.0 * STEP)).collect()
    };
    for atom in 0..case.charges.len().min(3) {
        let moved = |step: f64| {
            let mut case = case.clone();
            case.positions[atom][atom] += step;
            case
        };
        assert_close(&[-found.forces[atom][atom]], &[slopes(&moved).iter().sum()], 5e-8);
        let recharged = |step: f64| case.clone().with_charges(|other, q| if other == atom { q + step } else { q });
        assert_close(&[potentials(&found)[atom]], &[slopes(&recharged).iter().sum()], 5e-8);
    }
    for (component, stress) in found.stress.into_iter().flatten().enumerate() {
        let [a, b] = VOIGT[component];
        let strain = |step: f64, mut vector: [f64; 3]| {
            let (along_a, along_b) = (vector[a], vector[b]);
            vector[a] += step / 2.0 * along_b;
            vector[b] += step / 2.0 * along_a;
            vector
        };
        let expected: Vec<f64> =
            slopes(&|step| case.mapped(|x| strain(step / 4.0, x))).iter().map(|x| 4.0 * x / case.volume()).collect();
        let own: Vec<f64> = found.arrays[&Output::Stresses].values.chunks(6).map(|row| row[component]).collect();
        assert_close(&own, &expected, 1e-8);
        assert_close(&[stress], &[expected.iter().sum()], 1e-8);
        assert_close(&[stress], &[own.iter().sum()], 1e-13);
    }
}

#[test]
fn derivatives_are_those_of_the_energy() {
    check_derivatives(&charged(7).with_periodic([false; 3]), Method::Direct, &Settings::default());
    for periodic in [[true; 3], SLAB, [true, false, false], [false; 3]] {
        check_derivatives(&charged(7).with_periodic(periodic), Method::Dsf, &Settings::default());
    }
    let salt = Case::face_centred(5.64, 0.47);
    let [a, b, c] = salt.cell;
    for method in SPLIT {
        // So coarse that a change of settings or of the mesh would show, as would a force that is not the gradient.
        for case in
            [charged(8), salt.clone(), salt.clone().with_cell([a, b, add(c, scale(a, 5.0))]), Case::rock_salt(6.0)]
        {
            check_derivatives(&case, method, &accuracy(1e-3));
        }
        for periodic in [SLAB, [true, false, true], [false, true, true]] {
            check_derivatives(&gas(9).with_periodic(periodic), method, &accuracy(1e-9));
        }
    }
    for order in 3..=12 {
        let mesh = Some([order + 1, 5, 14 - order]);
        let settings = Settings { mesh, spline_order: Some(order), alpha: Some(0.5), ..Settings::default() };
        check_derivatives(&charged(10), Method::Pme, &settings);
    }
}

#[test]
fn the_description_of_a_crystal_does_not_matter() {
    let (case, [a, b, c]) = (charged(11), SKEWED);
    let mut outside = case.clone().moved([5000.0, -50.0, 0.0]);
    outside.positions[2] = add(outside.positions[2], add(scale(a, 3.0), scale(c, -2.0)));
    for method in SPLIT {
        let expected = case.run(method, &accuracy(1e-10));
        for other in [
            outside.clone(),
            case.clone().with_cell([b, a, c]),
            case.clone().with_cell([a, b, add(c, scale(a, 500.0))]),
        ] {
            assert_alike(&other.run(method, &accuracy(1e-10)), &expected, 1e-8);
        }
        let larger = case.repeated([2, 1, 3]).run(method, &accuracy(1e-10));
        assert_close(&larger.energies, &expected.energies.repeat(6), 1e-8);
        assert_close(&larger.stress.unwrap(), &expected.stress.unwrap(), 1e-10);
        // The mesh turns with the cell.
        let turned = case.mapped(|[x, y, z]| [z, 0.6 * x + 0.8 * y, 0.6 * y - 0.8 * x]);
        assert_close(&turned.run(method, &accuracy(1e-3)).energies, &case.run(method, &accuracy(1e-3)).energies, 1e-12);
    }
}

#[test]
fn a_slab_does_not_read_its_third_vector() {
    let (slab, [a, b, _]) = (gas(12).with_periodic(SLAB).moved([0.0, 0.0, -3.0]), SKEWED);
    let mesh = Settings { mesh: Some([16, 18, 4]), ..Settings::default() };
    for (method, settings) in
        [(Method::Ewald, Settings::default()), (Method::Pme, Settings::default()), (Method::Pme, mesh)]
    {
        let expected = slab.run(method, &settings);
        assert_alike(&expected, &slab.run(Method::Ewald, &accuracy(1e-12)), 2e-5);
        let flat = slab.clone().with_cell([a, b, [0.0; 3]]).run(method, &settings);
        assert_eq!(flat, Prediction { stress: None, ..expected.clone() });
        let tall = slab.clone().with_cell([a, b, [7.0, -3.0, 40.0]]);
        let stress = tall.run(method, &settings).stress.unwrap().map(|x| x * tall.volume() / slab.volume());
        assert_close(&stress, &expected.stress.unwrap(), 1e-15);
    }
}

#[test]
fn bits_do_not_depend_on_threads_or_earlier_calls() {
    let water = Case::water(&mut Rng::with_seed(13), [7, 6, 6]).with_stresses();
    for (method, periodic) in [
        (Method::Direct, [false; 3]),
        (Method::Dsf, SLAB),
        (Method::Ewald, [true; 3]),
        (Method::Pme, [true; 3]),
        (Method::Pme, SLAB),
    ] {
        let case = water.clone().with_periodic(periodic);
        let expected = case.run(method, &Settings::default());
        for threads in [2, 5] {
            assert_eq!(case.attempt(method, &Settings::default(), Means { threads, ..means() }).unwrap(), expected);
            release();
        }
    }
}

#[test]
fn differenced_forces_give_the_hessian() {
    let row = |case: &Case, method: Method, settings: &Settings, step: f64| -> Vec<f64> {
        let [before, after] = [-step, step].map(|step| {
            let mut case = case.clone();
            case.positions[0][0] += step;
            case.run(method, settings).forces.into_flattened()
        });
        before.iter().zip(after).map(|(before, after)| (before - after) / (2.0 * step)).collect()
    };
    let water = Case::water(&mut Rng::with_seed(14), [3, 3, 3]);
    // Its atoms have whole shells at exactly this cutoff.
    let (salt, shell) =
        (Case::rock_salt(5.0).repeated([2, 2, 2]), Settings { cutoff: Some(7.5), ..Settings::default() });
    let pair = Case::crystal(cuboid([30.0; 3]), &[([0.0; 3], 2.0), ([0.05; 3], -2.0)]);
    for (case, settings) in [
        (water.clone(), accuracy(1e-3)),
        (water.with_periodic(SLAB), Settings::default()),
        (salt, shell),
        (pair, Settings { spline_order: Some(3), ..Settings::default() }),
    ] {
        let expected = row(&case, Method::Ewald, &accuracy(1e-12), 1e-5);
        let case = Case { differenced: true, ..case };
        for (method, power) in SPLIT.into_iter().flat_map(|method| [(method, -16), (method, -24)]) {
            let spline_order = settings.spline_order.filter(|_| method == Method::Pme);
            let settings = Settings { spline_order, ..settings.clone() };
            assert_close(&row(&case, method, &settings, 2f64.powi(power)), &expected, 2e-6);
        }
    }
}
