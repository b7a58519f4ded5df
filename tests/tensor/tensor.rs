//! The executor in tensor operations, against upstream values and under autodiff.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use burn_autodiff::Autodiff;
use burn_flex::Flex;
use burn_tensor::DType;
use mlipd_atoms::{Cell, Condition, NeighbourList, Potential, Precision, Prediction, Structure, System};
use mlipd_engine::cpu::{self, InstructionSet};
use mlipd_engine::learning::{self, Learner, Pull};
use mlipd_engine::tensor::{self, Executor};
use mlipd_models::Program;
use mlipd_models::program::{Function, Normaliser, Operation, Reduction};
use serde_json::{Value, from_value};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures")
}

/// A checkpoint, its reference rows, and those as one batch.
fn open(path: &Path) -> (Arc<Program>, Vec<Value>, Vec<System>) {
    let program = mlipd_models::import(&std::fs::read(path).unwrap()).unwrap();
    let text = std::fs::read_to_string(path.with_extension("jsonl")).unwrap();
    let rows: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let system = |row: &Value| {
        let vectors = from_value(row["cell"].clone()).unwrap_or_default();
        let cell = Cell::new(vectors, from_value(row["pbc"].clone()).unwrap()).unwrap();
        let (numbers, positions) = (from_value(row["numbers"].clone()), from_value(row["positions"].clone()));
        let mut structure = Structure::new(numbers.unwrap(), positions.unwrap(), cell).unwrap();
        for condition in Condition::ALL {
            structure = structure.with_condition(condition, row[condition.name()].as_f64()).unwrap();
        }
        let neighbours = NeighbourList::new(&structure, program.cutoff, usize::MAX).unwrap();
        let head = program.heads.iter().position(|head| row["head"] == **head).unwrap_or(0);
        System { structure, neighbours, head, outputs: Default::default() }
    };
    let batch = rows.iter().map(system).collect();
    (Arc::new(program), rows, batch)
}

fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().map(f64::abs).max_by(f64::total_cmp).unwrap_or(0.0)
}

#[test]
fn it_gives_the_upstream_values() {
    let files = ["mace", "sevennet"].into_iter().flat_map(|family| fixtures().join(family).read_dir().unwrap());
    let is_checkpoint = |path: &PathBuf| path.extension().is_some_and(|suffix| suffix == "model" || suffix == "pth");
    let paths: Vec<_> = files.map(|file| file.unwrap().path()).filter(is_checkpoint).collect();
    assert!(paths.len() > 10);
    for path in paths {
        let (program, rows, batch) = open(&path);
        let executor = Executor::<Flex>::new(program, Default::default(), DType::F64);
        let lone = batch.iter().position(|system| system.neighbours.edges() == 0).unwrap();
        let predictions = [&batch[..], &batch[lone..=lone]].map(|batch| executor.evaluate(batch, 1).unwrap()).concat();
        for (found, row) in predictions.iter().zip(rows.iter().chain([&rows[lone]])) {
            let forces = from_value::<Vec<[f64; 3]>>(row["forces"].clone()).unwrap().concat();
            let stress: Option<[f64; 6]> = from_value(row["stress"].clone()).unwrap();
            assert_eq!(found.stress.is_some(), stress.is_some());
            let errors = [
                largest([found.energy - row["energy"].as_f64().unwrap()]) / found.energies.len() as f64,
                largest(found.forces.iter().flatten().zip(&forces).map(|(a, b)| a - b)) / 10.0,
                largest(found.stress.iter().flatten().zip(stress.iter().flatten()).map(|(a, b)| a - b)),
            ];
            assert!(largest(errors) <= 1e-6 * largest(forces).max(1.0), "{path:?}, {}: {errors:?}", row["name"]);
        }
    }
}

#[test]
fn every_activation_agrees_with_the_cpu() {
    use Function::*;
    let (program, _, batch) = open(&fixtures().join("sevennet/modes.pth"));
    for function in [Silu, Tanh, Sigmoid, Relu, Elu, Abs, ShiftedSoftplus, TanhOfSquare] {
        let mut program = (*program).clone();
        for node in &mut program.graph.nodes {
            if let Operation::Activation { activation, .. } = &mut node.operation {
                activation.function = function;
            }
        }
        let program = Arc::new(program);
        let found = Executor::<Flex>::new(program.clone(), Default::default(), DType::F64).evaluate(&batch[..1], 1);
        let expected = cpu::potential(program, Precision::Float64, InstructionSet::best()).evaluate(&batch[..1], 1);
        let [found, expected] = [found, expected].map(|result| result.unwrap()[0].forces.concat());
        let error = largest(found.iter().zip(&expected).map(|(a, b)| a - b));
        assert!(error < 1e-7 * largest(expected), "{function:?}: {error}");
    }
}

/// That of a loss with every kind of term, as each parameter's sums.
fn gradient(learner: &mut dyn Learner, program: &Arc<Program>, batch: &[System]) -> Vec<Vec<f64>> {
    let mut sums = Vec::from_iter(program.graph.parameters.iter().map(|_| Vec::new()));
    for weights in program.graph.weights() {
        sums[weights.parameter] = vec![0.0; program.graph.parameters[weights.parameter].values.iter().count()];
    }
    let loss = |index: usize, found: &Prediction| Pull {
        energy: (found.energy + index as f64).sin(),
        forces: found.forces.iter().map(|force| force.map(|x| (x + 0.3).sin())).collect(),
        stress: found.stress.unwrap_or_default().map(|x| 20.0 * (x + 0.2).cos()),
        properties: found.arrays.values().flat_map(|array| &array.values).map(|x| x.cos()).collect(),
    };
    learner.add_gradient(program, (batch, &loss), &mut sums).unwrap();
    sums
}

#[test]
fn the_cpu_has_the_weight_gradients_of_autodiff() {
    for name in ["mace/heads.model", "mace/mh-1-like.model", "mace/omol-like.model", "sevennet/modes.pth"] {
        let (program, _, batch) = open(&fixtures().join(name));
        let (mut program, mut count) = (Arc::unwrap_or_clone(program), 0.0);
        let property = ("peak", Reduction::Max, vec![Normaliser::PerAtom]);
        program.add_property(property, 5, &mut || 1.0);
        for parameter in program.graph.parameters.iter_mut().filter(|each| each.name.starts_with("properties.")) {
            parameter.values.set(
                0,
                std::iter::repeat_with(|| {
                    count += 1.0;
                    f64::sin(count) / 3.0
                }),
            );
        }
        let batch = Vec::from_iter(batch.into_iter().filter(|system| (1..=12).contains(&system.structure.atoms())));
        let program = Arc::new(program);
        let expected =
            gradient(&mut tensor::Learner::<Autodiff<Flex>>(Default::default(), DType::F64), &program, &batch);
        assert!(expected.iter().filter(|sums| largest(sums.iter().copied()) > 1e-6).count() > 15, "{name}");
        for isa in InstructionSet::available() {
            let found = gradient(&mut *learning::cpu::learner(Precision::Float64, isa), &program, &batch);
            for ((found, expected), parameter) in found.iter().zip(&expected).zip(&program.graph.parameters) {
                let error = largest(found.iter().zip(expected).map(|(a, b)| a - b));
                assert!(
                    error <= 1e-9 * largest(expected.iter().copied()).max(1e-3),
                    "{name}, {isa}, {}: {error}",
                    parameter.name
                );
            }
        }
    }
}
