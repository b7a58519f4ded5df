//! The executor in tensor operations, against upstream values and under autodiff.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use burn_autodiff::Autodiff;
use burn_flex::Flex;
use burn_tensor::backend::Backend;
use burn_tensor::{DType, Tensor};
use mlipd_atoms::{Cell, Condition, NeighbourList, Potential, Precision, Structure, System};
use mlipd_engine::cpu::{self, InstructionSet};
use mlipd_engine::tensor::Executor;
use mlipd_models::Program;
use mlipd_models::program::{Function, Operation};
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

fn force_loss<B: Backend>(executor: &Executor<B>, batch: &[System]) -> Tensor<B, 1> {
    executor.outputs(batch).forces.square().sum()
}

fn number<B: Backend>(tensor: Tensor<B, 1>) -> f64 {
    tensor.into_data().iter().next().unwrap()
}

#[test]
fn autodiff_takes_a_force_loss_to_the_parameters() {
    for name in ["mace/heads.model", "sevennet/modes.pth"] {
        let (program, _, batch) = open(&fixtures().join(name));
        let mut tracked = Executor::<Autodiff<Flex>>::new(program.clone(), Default::default(), DType::F64);
        tracked.parameters.iter_mut().for_each(|parameter| *parameter = parameter.clone().require_grad());
        let gradients = force_loss(&tracked, &batch).backward();
        let plain = Executor::<Flex>::new(program.clone(), Default::default(), DType::F64);
        let mut checked = 0;
        for (index, parameter) in tracked.parameters.iter().enumerate() {
            let Some(gradient) = parameter.grad(&gradients) else { continue };
            let size = number(gradient.clone().square().sum()).sqrt();
            if size < 1e-9 {
                continue;
            }
            let [after, before] = [1e-5, -1e-5].map(|step| {
                let mut moved = plain.clone();
                moved.parameters[index] = plain.parameters[index].clone() + gradient.clone() * (step / size);
                number(force_loss(&moved, &batch))
            });
            let slope = (after - before) / 2e-5;
            assert!(
                (slope - size).abs() < 1e-4 * size + 1e-9 * after,
                "{}: {slope} {size}",
                program.graph.parameters[index].name
            );
            checked += 1;
        }
        assert!(checked > 10, "{checked}");
    }
}
