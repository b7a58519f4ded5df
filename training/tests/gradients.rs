//! The gradient of the whole loss, against finite differences.

use std::path::Path;
use std::sync::{Arc, Mutex};

use mlipd_atoms::{Cell, Condition, NeighbourList, Outputs, Precision, Prediction, Structure, System};
use mlipd_dynamics::Random;
use mlipd_engine::cpu::{self, Goal, InstructionSet};
use mlipd_engine::learning;
use mlipd_models::Program;
use mlipd_models::fresh::{self, Family, Shape};
use mlipd_models::program::{Normaliser, Reduction, Values};
use mlipd_training::Objective;
use mlipd_training::data::Sample;
use mlipd_training::settings::Document;

const SETTINGS: &str = "
model: any
output: any
data: {train: any}
loss: {energy: {weight: 3}, forces: {kind: huber, delta: 0.4}, stress: {weight: 50}}
properties: {total: , average: {loss: {kind: mae}}, peak: {loss: {weight: 2}}}";

/// A sheared crystal with every label, a molecule with forces alone, and a lone atom with no forces.
fn samples(normal: &mut dyn FnMut() -> f64) -> Vec<Sample> {
    let crystal = Cell::new([[3.1, 0.2, 0.0], [-0.3, 3.3, 0.1], [0.2, 0.4, 3.6]], [true; 3]).unwrap();
    let places = [[0.0, 0.0, 0.0], [1.2, 0.3, 0.4], [0.4, 1.5, 1.3], [1.9, 1.8, 2.2]];
    let all = [(vec![14, 6, 8, 6], crystal), (vec![6, 1, 8], Cell::default()), (vec![1], Cell::default())];
    let sample = |(frame, (numbers, cell)): (usize, (Vec<u32>, Cell))| {
        let (atoms, positions) =
            (numbers.len(), places[..numbers.len()].iter().map(|at| at.map(|x| x + 0.05 * normal())));
        let structure = Structure::new(numbers, positions.collect(), cell).unwrap();
        Sample {
            structure: structure.with_condition(Condition::Charge, Some(frame as f64 - 1.0)).unwrap(),
            origin: Default::default(),
            frame,
            energy: (frame != 1).then(&mut *normal),
            forces: (frame != 2).then(|| (0..atoms).map(|_| [0; 3].map(|_| normal())).collect()),
            stress: (frame == 0).then(|| [0; 6].map(|_| 0.1 * normal())),
            properties: ["total", "average", "peak"][frame..].iter().map(|&name| (name.to_owned(), normal())).collect(),
            is_isolated: false,
            charges: Vec::new(),
        }
    };
    all.into_iter().enumerate().map(sample).collect()
}

fn check(name: &str, mut program: Program, normal: &mut dyn FnMut() -> f64) {
    program.bind_head(program.heads.len() - 1);
    program.set_references(vec![0.0; program.elements.len()]);
    let normalisers = vec![Normaliser::PerAtom, Normaliser::MeanStd { mean: 0.3, deviation: 2.0 }];
    for (name, reduction) in [("total", Reduction::Sum), ("average", Reduction::Mean), ("peak", Reduction::Max)] {
        program.add_property((name, reduction, normalisers.clone()), 3, normal);
    }
    for parameter in &mut program.graph.parameters {
        let is_head = parameter.name.starts_with("properties.");
        parameter.values =
            Values::Float64(parameter.values.iter().map(|x| if is_head { normal() } else { x }).collect());
    }
    let (samples, isa) = (samples(normal), InstructionSet::best());
    let system = |Sample { structure, .. }: &Sample| {
        let neighbours = NeighbourList::new(structure, program.cutoff, usize::MAX).unwrap();
        System { structure: structure.clone(), neighbours, head: 0, outputs: Outputs::PROPERTIES }
    };
    let batch = Vec::from_iter(samples.iter().map(system));
    let objective = Objective::new(&Document::new(SETTINGS, Path::new("")).unwrap().settings().unwrap(), &program);
    let factors = Vec::from_iter(
        objective.weights(1).iter().zip(objective.counts(&samples)).map(|(weight, count)| weight / count),
    );
    let cost = |index: usize, found: &Prediction| {
        let (costs, pull) = objective.measure(&samples[index], found, &factors);
        (costs.iter().zip(&factors).map(|(cost, factor)| cost * factor).sum::<f64>(), pull)
    };
    // The serving executor would build its tables anew for each displacement, so it only vouches for the first loss.
    let loss = |program: &Program, sums: &mut [Vec<f64>]| {
        let total = Mutex::new(0.0);
        let ask = |index: usize, found: &Prediction| {
            let (cost, pull) = cost(index, found);
            *total.lock().unwrap() += cost;
            pull
        };
        let mut learner = learning::cpu::learner(Precision::Float64, isa);
        learner.add_gradient(&Arc::new(program.clone()), (&batch, &ask), sums).unwrap();
        total.into_inner().unwrap()
    };
    let [forces, others] = [Goal::Forces, Goal::Embeddings].map(|goal| {
        let (potentials, _) = cpu::potentials(Arc::new(program.clone()), Precision::Float64, isa, goal, 1);
        potentials[0].evaluate(&batch, 1).unwrap()
    });
    let served = forces.into_iter().zip(others).map(|(own, other)| Prediction { arrays: other.arrays, ..own });
    let served: f64 = served.enumerate().map(|(index, found)| cost(index, &found).0).sum();

    let mut sums = vec![Vec::new(); program.graph.parameters.len()];
    for weights in program.graph.weights() {
        sums[weights.parameter] = vec![0.0; program.graph.parameters[weights.parameter].values.iter().count()];
    }
    let (size, mut moving) = (loss(&program, &mut sums), 0);
    assert!((size - served).abs() < 1e-8 * served, "{name}: {size}, not {served}");
    for (index, gradient) in sums.iter().enumerate().filter(|(_, gradient)| !gradient.is_empty()) {
        let direction = Vec::from_iter(gradient.iter().map(|_| normal() / (gradient.len() as f64).sqrt()));
        let [after, before] = [1e-5, -1e-5].map(|step| {
            let (mut moved, old) = (program.clone(), program.graph.parameters[index].values.iter());
            moved.graph.parameters[index].values.set(0, old.zip(&direction).map(|(x, along)| x + step * along));
            loss(&moved, &mut vec![Vec::new(); sums.len()])
        });
        let (expected, found) =
            ((after - before) / 2e-5, gradient.iter().zip(&direction).map(|(a, b)| a * b).sum::<f64>());
        let parameter = &program.graph.parameters[index].name;
        assert!(
            (found - expected).abs() < 1e-5 * expected.abs() + 1e-9 * size,
            "{name}, {parameter}: {found}, not {expected}"
        );
        moving += usize::from(expected.abs() > 1e-6 * size);
    }
    assert!(moving >= 15, "{name}: {moving}");
}

#[test]
fn checkpoints_of_every_kind() {
    let mut random = Random::new(1, 0, 0);
    let mut normals = random.normals();
    let maces = ["l2", "three-layers", "gaussian-soft", "one-layer", "mh-1-like", "omol-like", "options"];
    let names = maces.map(|name| format!("mace/{name}.model")).into_iter().chain(["sevennet/modes.pth".to_owned()]);
    for name in names {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures").join(&name);
        check(&name, mlipd_models::import(&std::fs::read(path).unwrap()).unwrap(), &mut || normals.next().unwrap());
    }
}

#[test]
fn new_models() {
    for family in [Family::Mace, Family::SevenNet] {
        let mut random = Random::new(2, 0, 0);
        let mut normals = random.normals();
        let mut normal = || normals.next().unwrap();
        let (elements, radial_hidden) = (&[1, 6, 8, 14], &[7]);
        let (layers, degree, harmonics, correlation, radial_functions) = (2, 2, 2, 3, 4);
        let shape = Shape {
            family,
            elements,
            cutoff: 3.5,
            channels: 19,
            layers,
            degree,
            harmonics,
            correlation,
            radial_functions,
            radial_hidden,
            neighbours: 4.0,
        };
        check(&format!("{family:?}"), fresh::program(&shape, &mut normal).unwrap(), &mut normal);
    }
}
