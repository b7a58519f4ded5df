//! ANI against TorchANI's values, against its own energy, and against itself in other batches.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use mlipd_atoms::{
    Cell, DeviceError, NeighbourList, Output, Outputs, Potential, Precision, Prediction, Structure, System,
};
use mlipd_fused::cpu::InstructionSet;
use mlipd_models::ani::{self, Ani};
use mlipd_physics::ani::{embedder, potentials};
use serde_json::{Value, from_value};

const PRECISIONS: [Precision; 2] = [Precision::Float32, Precision::Float64];

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn tiny() -> Ani {
    ani::read(&in_project("tests/fixtures/ani/tiny.info"), None).unwrap().0
}

fn potential(ani: &Ani, precision: Precision, isa: InstructionSet) -> Box<dyn Potential> {
    potentials(ani, precision, isa, 1).remove(0)
}

fn system(ani: &Ani, structure: Structure) -> System {
    let neighbours = NeighbourList::new(&structure, ani.cutoff(), usize::MAX).unwrap();
    let outputs = Outputs::of(&[Output::Stresses, Output::InteractionEnergy]).union(Outputs::EMBEDDINGS);
    System { structure, neighbours, head: 0, outputs }
}

fn alone(potential: &dyn Potential, system: &System) -> Prediction {
    potential.evaluate(std::slice::from_ref(system), 1).unwrap().remove(0)
}

fn records(path: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(in_project(path)).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn recorded(ani: &Ani, record: &Value) -> System {
    let [numbers, positions, cell, pbc] = ["numbers", "positions", "cell", "pbc"].map(|key| record[key].clone());
    let cell = Cell::new(from_value(cell).unwrap_or_default(), from_value(pbc).unwrap()).unwrap();
    system(ani, Structure::new(from_value(numbers).unwrap(), from_value(positions).unwrap(), cell).unwrap())
}

/// A shaken cubic grid of random `elements`.
fn grid(random: &mut Rng, elements: &[u32], side: usize, spacing: f64, periodic: bool) -> Structure {
    let sites = (0..side.pow(3)).map(|site| [site % side, site / side % side, site / side / side]);
    let positions: Vec<_> = sites.map(|site| site.map(|x| spacing * (x as f64 + 0.4 * random.f64()))).collect();
    let numbers = positions.iter().map(|_| elements[random.usize(..elements.len())]).collect();
    let length = spacing * side as f64;
    let cell = Cell::new([[length, 0.0, 0.0], [0.1, length, 0.0], [0.0, -0.2, length]], [periodic; 3]).unwrap();
    Structure::new(numbers, positions, cell).unwrap()
}

/// It is NaN if any number is.
fn largest_difference(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(0.0)
}

fn compare(ani: &Ani, records: &[Value]) {
    assert!(!records.is_empty());
    for (precision, limits) in PRECISIONS.into_iter().zip([[2e-5, 3e-4, 2e-5], [1e-6, 1e-5, 1e-6]]) {
        for isa in InstructionSet::available() {
            let (potential, mut worst) = (potential(ani, precision, isa), [0.0_f64; 3]);
            for record in records {
                let found = alone(&*potential, &recorded(ani, record));
                let forces: Vec<[f64; 3]> = from_value(record["forces"].clone()).unwrap();
                let stress: Option<[f64; 6]> = from_value(record["stress"].clone()).unwrap();
                let errors = [
                    (found.energy - record["energy"].as_f64().unwrap()).abs() / forces.len() as f64,
                    largest_difference(found.forces.as_flattened(), forces.as_flattened()),
                    largest_difference(found.stress.as_slice().as_flattened(), stress.as_slice().as_flattened()),
                ];
                let scale = forces.iter().flatten().fold(1.0, |largest: f64, force| largest.max(force.abs()));
                let close = errors.iter().zip(limits).all(|(&error, limit)| error <= limit * scale);
                assert!(close, "{} in {precision} on {isa}: {errors:?}", record["name"]);
                worst = [0, 1, 2].map(|index| worst[index].max(errors[index]));
            }
            println!("{} members in {precision} on {isa}: {worst:?}", ani.members.len());
        }
        let batch: Vec<_> = records.iter().map(|record| recorded(ani, record)).collect();
        let potential = potential(ani, precision, InstructionSet::best());
        let together = potential.evaluate(&batch, 2).unwrap();
        assert!(batch.iter().map(|system| alone(&*potential, system)).eq(together));
    }
}

#[test]
fn the_tiny_ensemble_matches_torchani() {
    compare(&tiny(), &records("tests/fixtures/ani/tiny.jsonl"));
}

#[test]
fn ani_2x_and_one_of_its_members_match_torchani() {
    let info = in_project("../shared/data/ani/ani-2x_8x.info");
    if !info.exists() {
        assert!(std::env::var_os("CI").is_none(), "CI needs ../shared");
        return eprintln!("skipped: there is no ../shared");
    }
    let records = records("../shared/reference/ani-2x.jsonl");
    for records in records.chunk_by(|a, b| a["member"] == b["member"]) {
        let (ani, _) = ani::read(&info, from_value(records[0]["member"].clone()).unwrap()).unwrap();
        assert_eq!((ani.embedding().to_string().as_str(), ani.cutoff()), ("1008x0e", 5.1));
        compare(&ani, records);
    }
}

#[test]
fn embeddings_are_torchanis_descriptors() {
    let ani = tiny();
    for (precision, tolerance) in PRECISIONS.into_iter().zip([1e-4, 1e-12]) {
        for isa in InstructionSet::available() {
            let embedder = embedder(&ani, precision, isa);
            for record in records("tests/fixtures/ani/tiny.jsonl") {
                let system = recorded(&ani, &record);
                let Prediction { arrays, forces, .. } = alone(&*embedder, &system);
                let expected: Vec<f64> = from_value(record["embeddings_sum"].clone()).unwrap();
                assert!(largest_difference(&arrays[&Output::EmbeddingsSum].values, &expected) < tolerance);
                assert_eq!(arrays[&Output::Embeddings].shape, [system.structure.atoms(), expected.len()]);
                assert!(arrays[&Output::Invariants] == arrays[&Output::Embeddings] && forces.is_empty());
            }
        }
    }
}

#[test]
fn a_potential_gives_the_embedders_bits_to_those_who_ask_and_keeps_its_own() {
    let (ani, mut random) = (tiny(), Rng::with_seed(5));
    let asking = [2, 7, 1, 3].map(|side| system(&ani, grid(&mut random, &ani.elements, side, 2.4, side == 3)));
    let mut mixed = asking.clone();
    mixed.iter_mut().step_by(2).for_each(|system| system.outputs = system.outputs.without(Outputs::EMBEDDINGS));
    for (precision, isa) in InstructionSet::available().into_iter().flat_map(|isa| PRECISIONS.map(|one| (one, isa))) {
        let (potential, embedder) = (potential(&ani, precision, isa), embedder(&ani, precision, isa));
        for batch in [&asking[..], &mixed[..], &mixed[2..]] {
            for (system, found) in batch.iter().zip(potential.evaluate(batch, 1).unwrap()) {
                let outputs = system.outputs.without(Outputs::EMBEDDINGS);
                let mut expected = alone(&*potential, &System { outputs, ..system.clone() });
                assert!(!expected.arrays.contains_key(&Output::Embeddings));
                expected.arrays.extend(alone(&*embedder, system).arrays);
                assert!(found == expected, "in {precision} on {isa}");
            }
        }
    }
}

#[test]
fn the_parts_sum_to_the_whole() {
    let (ani, mut random) = (tiny(), Rng::with_seed(0));
    let potential = potential(&ani, Precision::Float64, InstructionSet::best());
    let crystal = system(&ani, grid(&mut random, &ani.elements, 3, 1.7, true));
    let found = alone(&*potential, &crystal);
    assert!((found.energies.iter().sum::<f64>() - found.energy).abs() < 1e-9);
    let stresses = &found.arrays[&Output::Stresses].values;
    let sums: Vec<f64> = (0..6).map(|component| stresses[component..].iter().step_by(6).sum()).collect();
    assert!(largest_difference(&sums, &found.stress.unwrap()) < 1e-12);
    let bare = Ani { self_energies: vec![0.0; 4], ..ani.clone() };
    let interaction = alone(&*self::potential(&bare, Precision::Float64, InstructionSet::best()), &crystal).energy;
    assert!((found.arrays[&Output::InteractionEnergy].values[0] - interaction).abs() < 1e-10);
    let molecule = alone(&*potential, &system(&ani, grid(&mut random, &ani.elements, 2, 1.7, false)));
    assert!(molecule.stress.is_none() && !molecule.arrays.contains_key(&Output::Stresses));
}

#[test]
fn float64_forces_are_the_gradient_and_smooth_enough_for_a_hessian() {
    const STEP: f64 = 1.5e-5;
    let ani = tiny();
    let structure = grid(&mut Rng::with_seed(1), &ani.elements, 2, 1.6, true);
    for isa in InstructionSet::available() {
        let potential = potential(&ani, Precision::Float64, isa);
        let moved = |coordinate: usize, step: f64| {
            let mut positions = structure.positions().to_vec();
            positions.as_flattened_mut()[coordinate] += step;
            alone(&*potential, &system(&ani, structure.moved_to(positions).unwrap()))
        };
        let (forces, mut hessian) = (moved(0, 0.0).forces, Vec::<Vec<f64>>::new());
        for coordinate in 0..6 {
            let ends = [STEP, -STEP].map(|step| moved(coordinate, step));
            let [after, before] = ends.each_ref().map(|end| end.arrays[&Output::InteractionEnergy].values[0]);
            assert!(((before - after) / (2.0 * STEP) - forces.as_flattened()[coordinate]).abs() < 1e-7);
            let [after, before] = ends.each_ref().map(|end| end.forces.as_flattened());
            hessian.push(before.iter().zip(after).map(|(a, b)| (a - b) / (2.0 * STEP)).collect());
            assert!(
                (0..coordinate).all(|other| (hessian[coordinate][other] - hessian[other][coordinate]).abs() < 1e-7)
            );
        }
    }
}

#[test]
fn bits_depend_on_neither_the_batch_nor_the_threads() {
    let (ani, mut random) = (tiny(), Rng::with_seed(2));
    let mut batch = Vec::new();
    for index in 0..30 {
        let elements = &ani.elements[index % 4..random.usize(index % 4 + 1..=4)];
        let side = if index == 20 { 9 } else { random.usize(1..4) };
        batch.push(system(&ani, grid(&mut random, elements, side, 2.4, index % 3 == 0)));
    }
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    for (precision, isa) in InstructionSet::available().into_iter().flat_map(|isa| PRECISIONS.map(|one| (one, isa))) {
        let embedder = embedder(&ani, precision, isa);
        for potential in [potential(&ani, precision, isa), embedder] {
            let expected: Vec<_> = batch.iter().map(|system| alone(&*potential, system)).collect();
            for (range, threads) in [(0..30, 1), (0..30, 2), (0..30, 3), (3..12, 2), (0..0, 2), (20..21, 3), (5..6, 3)]
            {
                let found = pool.install(|| potential.evaluate(&batch[range.clone()], threads)).unwrap();
                assert!(found == expected[range.clone()], "{range:?} on {threads} threads in {precision} on {isa}");
            }
            potential.release();
            assert_eq!(alone(&*potential, &batch[1]), expected[1]);
        }
    }
}

#[test]
fn atoms_beyond_the_cutoff_are_lone_atoms() {
    let ani = tiny();
    let potential = potential(&ani, Precision::Float32, InstructionSet::best());
    let [one, eight] = [1, 2].map(|side| system(&ani, grid(&mut Rng::with_seed(3), &[1], side, 20.0, false)));
    let found = alone(&*potential, &eight);
    assert_eq!(found.energies, [alone(&*potential, &one).energy; 8]);
    assert_eq!(found.forces, [[0.0; 3]; 8]);
}

#[test]
fn an_absurdly_dense_structure_is_refused() {
    let ani = tiny();
    let dense = [system(&ani, grid(&mut Rng::with_seed(4), &ani.elements, 2, 0.4, true))];
    let embedder = embedder(&ani, Precision::Float32, InstructionSet::best());
    for potential in [potential(&ani, Precision::Float32, InstructionSet::best()), embedder] {
        assert!(matches!(potential.evaluate(&dense, 1), Err(DeviceError::TooDense { neighbours: 2000.., limit: 512 })));
    }
}
