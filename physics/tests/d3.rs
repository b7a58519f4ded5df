//! D3 against simple-dftd3's values, against its own energy, and against itself on other means.

use std::path::Path;

use fastrand::Rng;
use mlipd_atoms::vector::{Vector, add, combine, scale};
use mlipd_atoms::{Cell, NeighbourList, Output, Outputs, Prediction, Structure, System};
use mlipd_fused::cpu::InstructionSet;
use mlipd_physics::d3::{D3, Damping, Settings};
use mlipd_physics::terms::{Means, TermError, Terms};
use serde_json::{Value, from_value, json};

const SKEWED: [Vector; 3] = [[1.0, 0.05, 0.0], [0.4, 1.0, -0.1], [-0.2, 0.1, -1.0]];

fn means() -> Means {
    Means { isa: InstructionSet::best(), threads: 2, nanoseconds: 60e9, bytes: 4e9 }
}

fn settings(given: &Value) -> Settings {
    let number = |name: &str| given[name].as_f64();
    Settings {
        functional: given["functional"].as_str().unwrap_or_default().into(),
        damping: if given["damping"] == "zero" { Damping::Zero } else { Damping::BeckeJohnson },
        s6: number("s6"),
        s8: number("s8"),
        a1: number("a1"),
        a2: number("a2"),
        rs6: number("rs6"),
        rs8: number("rs8"),
        alpha: number("alpha"),
        three_body: given["three_body"] == true,
        s9: number("s9"),
        cutoff: number("cutoff"),
        coordination_cutoff: number("coordination_cutoff"),
        three_body_cutoff: number("three_body_cutoff"),
        smoothing: number("smoothing").unwrap_or_default(),
    }
}

fn terms(given: &Value) -> Terms {
    Terms { d3: Some(D3::new(&settings(given)).unwrap()), ..Terms::default() }
}

fn run(terms: &Terms, structure: &Structure, means: Means) -> Result<Prediction, TermError> {
    let outputs = Outputs::of(&[Output::Stresses]);
    terms.needs(structure, outputs, means)?;
    let neighbours = NeighbourList::new(structure, 0.0, usize::MAX).unwrap();
    let system = System { structure: structure.clone(), neighbours, head: 0, outputs };
    let [part] = terms
        .evaluate(&terms.prepare(&system.structure, system.outputs, means)?, (&system, 0.0), None, means)?
        .try_into()
        .unwrap();
    assert_eq!(part.name, "d3");
    Ok(part.prediction)
}

fn predict(terms: &Terms, structure: &Structure) -> Prediction {
    run(terms, structure, means()).unwrap()
}

fn records(path: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn recorded(record: &Value) -> Structure {
    let [numbers, positions, cell, pbc] = ["numbers", "positions", "cell", "pbc"].map(|key| record[key].clone());
    let cell = Cell::new(from_value(cell).unwrap_or_default(), from_value(pbc).unwrap()).unwrap();
    Structure::new(from_value(numbers).unwrap(), from_value(positions).unwrap(), cell).unwrap()
}

/// A shaken grid of random elements in a skewed, left-handed cell.
fn grid(seed: u64, side: usize, periodic: [bool; 3]) -> Structure {
    let (mut random, rows) = (Rng::with_seed(seed), SKEWED.map(|row| scale(row, 2.2)));
    let sites = (0..side.pow(3)).map(|site| [site % side, site / side % side, site / side / side]);
    let positions: Vec<_> = sites.map(|site| combine(site.map(|x| x as f64 + 0.4 * random.f64()), &rows)).collect();
    let numbers = positions.iter().map(|_| [1, 1, 6, 7, 8, 10, 14, 29][random.usize(..8)]).collect();
    Structure::new(numbers, positions, Cell::new(rows.map(|row| scale(row, side as f64)), periodic).unwrap()).unwrap()
}

fn pair(distance: f64) -> Structure {
    Structure::new(vec![6, 29], vec![[0.0; 3], [distance, 0.0, 0.0]], Cell::default()).unwrap()
}

fn shifted(structure: &Structure, atom: usize, axis: usize, by: f64) -> Structure {
    let mut positions = structure.positions().to_vec();
    positions[atom][axis] += by;
    structure.moved_to(positions).unwrap()
}

/// Both dampings, with three bodies, at cutoffs that many pairs cross.
fn shortened(smoothing: f64) -> [Terms; 2] {
    [("bj", 14.0), ("zero", 12.5)].map(|(damping, alpha)| {
        terms(&json!({"functional": "pbe", "damping": damping, "alpha": alpha, "three_body": true, "cutoff": 7.0,
            "coordination_cutoff": 4.0, "three_body_cutoff": 6.0, "smoothing": smoothing}))
    })
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], limit: f64, what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let error = found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(0.0);
    assert!(error <= limit, "{what}: off by {error:e}");
}

/// The limit is in eV an atom, in eV/Å and in eV/Å³.
fn compare(found: &Prediction, expected: &Value, limit: f64, what: &str) {
    let atoms = found.forces.len() as f64;
    assert_close(&[found.energy / atoms], &[expected["energy"].as_f64().unwrap() / atoms], limit, what);
    let forces: Vec<Vector> = from_value(expected["forces"].clone()).unwrap();
    assert_close(found.forces.as_flattened(), forces.as_flattened(), limit, what);
    let stress: Option<[f64; 6]> = from_value(expected["stress"].clone()).unwrap();
    assert_close(found.stress.as_slice().as_flattened(), stress.as_slice().as_flattened(), limit, what);
}

fn compare_fixture(name: &str, limit: f64) {
    for record in records(&format!("tests/fixtures/d3/{name}.jsonl")) {
        for case in record["cases"].as_array().unwrap() {
            for isa in InstructionSet::available() {
                let found = run(&terms(&case["settings"]), &recorded(&record), Means { isa, ..means() }).unwrap();
                compare(&found, case, limit, &format!("{} with {} on {isa}", record["name"], case["settings"]));
            }
        }
    }
}

#[test]
fn it_matches_the_shared_references() {
    if !Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").exists() {
        assert!(std::env::var_os("CI").is_none(), "CI needs ../shared");
        return eprintln!("skipped: there is no ../shared");
    }
    for (functional, damping) in [("pbe", "bj"), ("pbe", "zero"), ("r2scan", "bj")] {
        let terms = terms(&json!({"functional": functional, "damping": damping}));
        for record in records(&format!("../../shared/reference/d3/{functional}.d3{damping}.jsonl")) {
            let what = format!("{} with {functional} and {damping}", record["name"]);
            compare(&predict(&terms, &recorded(&record)), &record, 1e-8, &what);
        }
    }
}

#[test]
fn it_matches_simple_dftd3_up_to_radon() {
    compare_fixture("simple-dftd3", 2e-8);
}

/// That has its radii in float32.
#[test]
fn it_matches_torch_dftd_from_francium_on() {
    compare_fixture("torch-dftd", 1e-6);
}

#[test]
fn every_functional_matches_simple_dftd3() {
    let record = records("tests/fixtures/d3/functionals.jsonl").remove(0);
    let (structure, cases) = (recorded(&record), record["cases"].as_array().unwrap());
    assert!(cases.len() > 250);
    for case in cases {
        let ratio = predict(&terms(&case["settings"]), &structure).energy / case["energy"].as_f64().unwrap();
        assert_close(&[ratio], &[1.0], 2e-8, &case["settings"].to_string());
    }
}

#[test]
fn names_have_many_spellings_and_parameters_replace_theirs() {
    let energy = |given: Value| predict(&terms(&given), &pair(3.0)).energy;
    let spellings = [
        ("B3-LYP", "b3lyp"),
        ("wB97M", "wb97m"),
        ("ωB97X", "wb97x"),
        ("r²SCAN", "r2scan"),
        ("HSE06", "hse06"),
        ("LC-ωPBE", "lcwpbe"),
        ("B3LYP/6-31G(d)", "b3lyp631gd"),
    ];
    for (spelt, plain) in spellings {
        assert_eq!(energy(json!({"functional": spelt})), energy(json!({"functional": plain})));
    }
    assert_eq!(energy(json!({"functional": "pbe", "s8": 2.0})), energy(json!({"s8": 2.0, "a1": 0.4289, "a2": 4.4407})));
}

#[test]
fn forces_and_stress_are_the_gradient_of_a_smoothed_energy() {
    const STEP: f64 = 1e-5;
    for (seed, (side, periodic)) in
        (0..).zip([(1, [true; 3]), (2, [true; 3]), (3, [true, false, true]), (4, [false; 3])])
    {
        let structure = grid(seed, side, periodic);
        for terms in shortened(1.5) {
            let found = predict(&terms, &structure);
            let slope = |at: &dyn Fn(f64) -> Structure| {
                (predict(&terms, &at(STEP)).energy - predict(&terms, &at(-STEP)).energy) / (2.0 * STEP)
            };
            for (atom, axis) in (0..structure.atoms()).step_by(side).zip((0..3).cycle()) {
                let expected = -slope(&|by| shifted(&structure, atom, axis, by));
                assert_close(&[found.forces[atom][axis]], &[expected], 2e-9, "force");
            }
            assert_eq!(found.stress.is_some(), periodic.contains(&true));
            for (&stress, [a, b]) in found.stress.iter().flatten().zip([[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]])
            {
                let expected = slope(&|by| {
                    let strain = |mut vector: Vector| {
                        vector[a] += by * vector[b];
                        vector
                    };
                    let cell = Cell::new(structure.cell().vectors().map(strain), periodic).unwrap();
                    let positions = structure.positions().iter().copied().map(strain).collect();
                    Structure::new(structure.numbers().to_vec(), positions, cell).unwrap()
                });
                assert_close(&[stress], &[expected / structure.cell().volume().unwrap()], 1e-9, "stress");
            }
        }
    }
}

#[test]
fn each_atom_has_the_same_share_in_a_supercell() {
    for (seed, side) in [(1, 1), (2, 2), (3, 3)] {
        let small = grid(seed, side, [true; 3]);
        let [a, b, c] = *small.cell().vectors();
        let copies = [[0.0; 3], scale(a, -5.0), add(scale(a, 2.0), scale(c, 7.0))];
        let positions = copies.iter().flat_map(|&by| small.positions().iter().map(move |&at| add(at, by))).collect();
        let cell = Cell::new([scale(a, 3.0), add(b, scale(c, 5.0)), c], [true; 3]).unwrap();
        let large = Structure::new(small.numbers().repeat(3), positions, cell).unwrap();
        for terms in shortened(0.0) {
            let (one, three) = (predict(&terms, &small), predict(&terms, &large));
            assert_close(&three.energies, &one.energies.repeat(3), 1e-13, "energies");
            assert_close(three.forces.as_flattened(), &one.forces.as_flattened().repeat(3), 1e-13, "forces");
            let stresses = &three.arrays[&Output::Stresses].values;
            let thirds: Vec<f64> = one.arrays[&Output::Stresses].values.iter().map(|stress| stress / 3.0).collect();
            assert_close(stresses, &thirds.repeat(3), 1e-13, "stresses");
            let total = [0, 1, 2, 3, 4, 5].map(|component| stresses[component..].iter().step_by(6).sum());
            assert_close(&total, &one.stress.unwrap(), 1e-13, "stress");
            assert_close(&[three.energies.iter().sum()], &[three.energy], 1e-13, "energy");
        }
    }
}

#[test]
fn threads_change_no_bit() {
    for (side, periodic) in [(2, true), (6, true), (7, false)] {
        let structure = grid(4, side, [periodic; 3]);
        for terms in shortened(1.0) {
            let on = |threads| run(&terms, &structure, Means { threads, ..means() }).unwrap();
            assert!([2, 5].map(on) == [1, 1].map(on));
        }
    }
}

#[test]
fn asking_for_stresses_changes_no_other_bit() {
    let (structure, [terms, _]) = (grid(8, 5, [true; 3]), shortened(0.0));
    let expected = Prediction { arrays: Default::default(), ..predict(&terms, &structure) };
    let neighbours = NeighbourList::new(&structure, 0.0, usize::MAX).unwrap();
    let system = System { structure, neighbours, head: 0, outputs: Outputs::default() };
    let prepared = terms.prepare(&system.structure, system.outputs, means()).unwrap();
    assert_eq!(terms.evaluate(&prepared, (&system, 0.0), None, means()).unwrap()[0].prediction, expected);
}

#[test]
fn a_short_cutoff_shortens_the_others() {
    let structure = grid(5, 2, [true; 3]);
    let all = json!({"functional": "pbe", "three_body": true, "cutoff": 8.0, "coordination_cutoff": 8.0,
        "three_body_cutoff": 8.0});
    let one = json!({"functional": "pbe", "three_body": true, "cutoff": 8.0});
    assert_eq!(predict(&terms(&one), &structure), predict(&terms(&all), &structure));
}

#[test]
fn differenced_forces_do_not_jump_at_a_cutoff() {
    let sharp = terms(&json!({"functional": "pbe", "cutoff": 8.0}));
    let faded = sharp.differenced_from([0.0; 3]);
    let force = |terms: &Terms, distance: f64| predict(terms, &pair(distance)).forces[0][0];
    let curvature = |terms: &Terms, at: f64| (force(terms, at + 6e-8) - force(terms, at - 6e-8)) / 1.2e-7;
    assert!(curvature(&sharp, 8.0).abs() > 100.0);
    assert!((0..=50).all(|step| curvature(&faded, 8.0 - 0.01 * f64::from(step)).abs() < 2e-3));
    assert_close(&[force(&faded, 7.6)], &[force(&sharp, 7.6)], 1e-18, "force");
}

#[test]
fn lone_and_distant_atoms_have_nothing() {
    let lone = Structure::new(vec![94], vec![[5.0; 3]], Cell::default()).unwrap();
    for (terms, structure) in shortened(0.0).iter().zip([lone, pair(1e8)]) {
        let found = predict(terms, &structure);
        assert!(found.energy == 0.0 && found.forces.as_flattened().iter().all(|&force| force == 0.0));
    }
}

#[test]
fn results_are_finite_at_the_bounds_of_the_settings() {
    let mut random = Rng::with_seed(6);
    let positions = vec![[0.0; 3], [2e-6, 0.0, 0.0], [0.0, 0.05, 0.0], [1.0, 2.0, 0.0], [0.0, 9000.0, 0.0]];
    let structure = Structure::new(vec![1, 55, 1, 94, 2], positions, Cell::default()).unwrap();
    for _ in 0..300 {
        let mut pick = |values: &[f64]| values[random.usize(..values.len())];
        let mut given = match pick(&[0.0, 1.0]) {
            0.0 => json!({"a1": pick(&[-100.0, 0.0, 100.0]), "a2": pick(&[0.0, 100.0])}),
            _ => json!({"damping": "zero", "rs6": pick(&[0.01, 100.0]), "rs8": pick(&[0.01, 100.0])}),
        };
        given["three_body"] = true.into();
        given["s8"] = pick(&[-100.0, 100.0]).into();
        given["alpha"] = pick(&[1.0, 14.0, 50.0]).into();
        given["smoothing"] = pick(&[0.0, 1e-6, 0.1]).into();
        for cutoff in ["cutoff", "coordination_cutoff", "three_body_cutoff"] {
            given[cutoff] = pick(&[0.1, 1e4]).into();
        }
        assert!(predict(&terms(&given), &structure).is_finite(), "{given}");
    }
}

#[test]
fn bad_settings_are_refused_by_name() {
    let cases = [
        (json!({}), "neither a functional nor s8"),
        (json!({"s8": 1.0, "a1": 0.4}), "neither a functional nor a2"),
        (json!({"damping": "zero", "s8": 1.0}), "give s8 and rs6 for zero damping"),
        (json!({"functional": "r2scn"}), "misspelling of one of [\"r2scan\""),
        (json!({"functional": "PBE-D3(BJ)"}), "names a whole method"),
        (json!({"functional": "é".repeat(100_000)}), "name one such as"),
        (json!({"functional": "r2SCAN", "damping": "zero"}), "\"r2SCAN\" with zero damping; use bj damping"),
        (json!({"functional": "M06-2X"}), "use zero damping"),
        (json!({"functional": "pbe", "rs6": 1.0}), "rs6 is 1.0, but it is read only with zero damping"),
        (json!({"functional": "pbe", "damping": "zero", "a2": 1.0}), "read only with bj damping"),
        (json!({"functional": "pbe", "alpha": 14.0}), "read only with zero damping or three_body"),
        (json!({"functional": "pbe", "s9": 1.0}), "s9 is 1.0, but it is read only with three_body"),
        (json!({"functional": "pbe", "three_body_cutoff": 9.0}), "read only with three_body"),
        (json!({"functional": "pbe", "cutoff": 1e300}), "cutoff is 1e300 Å; it must be from 0.1 to 10000 Å"),
        (json!({"functional": "pbe", "coordination_cutoff": -1.0}), "coordination_cutoff is -1.0 Å"),
        (json!({"functional": "pbe", "damping": "zero", "rs8": 0.0}), "rs8 is 0.0"),
        (json!({"functional": "pbe", "smoothing": -1.0}), "smoothing is -1.0 Å"),
        (json!({"functional": "pbe", "coordination_cutoff": 4.0, "smoothing": 5.0}), "cutoffs, which is 4 Å"),
    ];
    let pbe = || settings(&json!({"functional": "pbe"}));
    let not_numbers = [
        (Settings { s6: Some(f64::NAN), ..pbe() }, "s6 is NaN"),
        (Settings { smoothing: f64::NAN, ..pbe() }, "smoothing is NaN"),
    ];
    for (settings, expected) in cases.map(|(given, text)| (settings(&given), text)).into_iter().chain(not_numbers) {
        let Err(TermError::Invalid(message)) = D3::new(&settings) else { panic!("{expected}: it is not refused") };
        assert!(message.contains(expected) && message.len() < 400, "{message}");
    }
}

#[test]
fn unknown_elements_and_endless_sums_are_refused() {
    let pbe = terms(&json!({"functional": "pbe"}));
    for (number, name) in [(95, "Am"), (0, "Z = 0")] {
        let structure = Structure::new(vec![1, number], vec![[0.0; 3], [2.0; 3]], Cell::default()).unwrap();
        let expected = format!("atom 1 is {name}, which D3 does not cover (it covers H-Pu)");
        assert_eq!(run(&pbe, &structure, means()), Err(TermError::Invalid(expected)));
    }
    let speck = Cell::new(SKEWED.map(|row| scale(row, 0.01)), [true; 3]).unwrap();
    let cases = [
        (pbe, Structure::new(vec![1], vec![[0.0; 3]], speck).unwrap()),
        (terms(&json!({"functional": "pbe", "cutoff": 1e4})), grid(7, 2, [true; 3])),
        (terms(&json!({"functional": "pbe", "three_body": true, "three_body_cutoff": 100.0})), grid(7, 2, [true; 3])),
    ];
    for (terms, structure) in cases {
        assert!(matches!(run(&terms, &structure, means()), Err(TermError::TooLarge(_))));
    }
}
