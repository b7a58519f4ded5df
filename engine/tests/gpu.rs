//! What no checkpoint has, on the software Vulkan device. Loading a model holds it to the CPU.

use std::sync::Arc;

use mlipd_atoms::Precision;
use mlipd_engine::gpu::{self, Address, Gpu, Settings, wgpu};
use mlipd_models::program::Function::*;
use mlipd_models::program::{Activation, Operation};

#[test]
fn every_activation_agrees_with_the_cpu_near_zero_and_far_from_it() {
    let Some(index) = wgpu::adapters().iter().position(wgpu::Adapter::is_software) else {
        assert!(std::env::var_os("CI").is_none(), "CI needs a software Vulkan device");
        return eprintln!("skipped: there is no software Vulkan device");
    };
    let device = Gpu::open(Address::Wgpu(index), Settings::default()).unwrap();
    let original = mlipd_models::import(include_bytes!("../../tests/fixtures/mace/gaussian-soft.model")).unwrap();
    let is_activation = |node: &mlipd_models::program::Node| matches!(node.operation, Operation::Activation { .. });
    let position = original.graph.nodes.iter().position(is_activation).unwrap();
    let input = original.graph.nodes[position].operation.inputs()[0];
    for function in [Silu, Tanh, Sigmoid, Relu, Elu, Abs, ShiftedSoftplus, TanhOfSquare] {
        for gain in [1.0, 30.0, 1000.0] {
            let mut program = original.clone();
            let Operation::Linear(terms) = &mut program.graph.nodes[input.0].operation else { unreachable!() };
            terms.iter_mut().for_each(|term| term.weights.scale *= gain);
            let activation = Activation { function, scale: 1.5 };
            program.graph.nodes[position].operation = Operation::Activation { input, activation };
            let program = Arc::new(program);
            for precision in [Precision::Float32, Precision::Float64] {
                let error = gpu::load(&program, precision, &device).err().map(|error| error.to_string());
                assert_eq!(error, None, "{function:?} × {gain} in {precision}");
            }
        }
    }
}
