//! The kernels as operations of burn's autodiff. Each keeps only its inputs for the backward pass.

use burn_autodiff::Autodiff;
use burn_autodiff::checkpoint::base::Checkpointer;
use burn_autodiff::checkpoint::strategy::CheckpointStrategy;
use burn_autodiff::grads::Gradients;
use burn_autodiff::ops::{Backward, Ops, OpsKind};
use burn_tensor::FloatDType;
use burn_tensor::backend::{AutodiffBackend, Backend};
use burn_tensor::ops::FloatTensor;

use super::{Gate, Launch, Transposed};
use crate::error::Result;
use crate::segmented::Job;

/// Puts an operation that has given `output` on the graph.
fn record<B: Backend, C: CheckpointStrategy, O: Backward<B, N>, const N: usize>(
    (operation, state): (O, O::State),
    parents: [&FloatTensor<Autodiff<B, C>>; N],
    output: FloatTensor<B>,
) -> FloatTensor<Autodiff<B, C>> {
    match operation.prepare::<C>(parents.map(|parent| parent.node.clone())).compute_bound().stateful() {
        OpsKind::Tracked(prepared) => prepared.finish(state, output),
        OpsKind::UnTracked(prepared) => prepared.finish(output),
    }
}

impl<B: Launch, C: CheckpointStrategy> Launch for Autodiff<B, C> {
    fn mlipd_check(device: &Self::Device, tensors: usize, precision: FloatDType) -> Result<()> {
        // The backward reads the output's gradient too.
        B::mlipd_check(device, tensors + 1, precision)
    }

    /// An operation has a fixed number of parents, so the output passes through one for each input that is tracked.
    fn mlipd_segmented(job: &Job, inputs: Vec<FloatTensor<Self>>) -> FloatTensor<Self> {
        let values = Vec::from_iter(inputs.iter().map(|input| input.primitive.clone()));
        let tracked = inputs.iter().enumerate().filter(|(_, input)| input.is_tracked());
        tracked.fold(Self::from_inner(B::mlipd_segmented(job, values.clone())), |output, (at, input)| {
            record::<B, C, _, 2>((ByInput(job.clone(), at), values.clone()), [input, &output], output.primitive.clone())
        })
    }

    fn mlipd_gate(gate: Gate<FloatTensor<Self>>) -> FloatTensor<Self> {
        let (values, Gate { sources, weights, biases, .. }) = (gate.map(|each| each.primitive.clone()), &gate);
        let parents = [&weights[0], &weights[1], &biases[0], &biases[1], &sources[0], &sources[gate.source_of(1)]];
        record::<B, C, _, 6>((Gated, values.clone()), parents, B::mlipd_gate(values))
    }

    /// Like the backward of burn's own operations, it is not differentiated again.
    fn mlipd_gate_backward(gate: Gate<FloatTensor<Self>>, gradient: FloatTensor<Self>) -> Gate<FloatTensor<Self>> {
        B::mlipd_gate_backward(gate.map(|each| each.primitive.clone()), gradient.primitive)
            .map(|each| Self::from_inner(each.clone()))
    }

    fn mlipd_triangle(factors: [FloatTensor<Self>; 2], transposed: Transposed) -> FloatTensor<Self> {
        let values = factors.each_ref().map(|factor| factor.primitive.clone());
        record::<B, C, _, 2>(
            (Triangle(transposed.0), values.clone()),
            factors.each_ref(),
            B::mlipd_triangle(values, transposed),
        )
    }
}

/// How an output depends on one input.
#[derive(Debug)]
struct ByInput(Job, usize);

impl<B: Launch> Backward<B, 2> for ByInput {
    type State = Vec<FloatTensor<B>>;

    fn backward(self, mut ops: Ops<Self::State, 2>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let (gradient, [input, earlier]) = (gradients.consume::<B>(&ops.node), ops.parents);
        if let Some(input) = input {
            ops.state.push(gradient.clone());
            gradients.register::<B>(input.id, B::mlipd_segmented(&self.0.backward(self.1), ops.state));
        }
        if let Some(earlier) = earlier {
            gradients.register::<B>(earlier.id, gradient);
        }
    }
}

#[derive(Debug)]
struct Gated;

impl<B: Launch> Backward<B, 6> for Gated {
    type State = Gate<FloatTensor<B>>;

    fn backward(self, ops: Ops<Self::State, 6>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let Gate { sources, weights, biases, .. } =
            B::mlipd_gate_backward(ops.state, gradients.consume::<B>(&ops.node));
        for (gradient, parent) in weights.into_iter().chain(biases).chain(sources).zip(ops.parents) {
            if let Some(parent) = parent {
                gradients.register::<B>(parent.id, gradient);
            }
        }
    }
}

#[derive(Debug)]
struct Triangle([bool; 2]);

impl<B: Launch> Backward<B, 2> for Triangle {
    type State = [FloatTensor<B>; 2];

    fn backward(self, ops: Ops<Self::State, 2>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let gradient = gradients.consume::<B>(&ops.node);
        for (own, parent) in ops.parents.iter().enumerate() {
            let Some(parent) = parent else { continue };
            // The sum is now over the other factor's index of the output.
            let (mut factors, mut transposed) =
                ([gradient.clone(), ops.state[1 - own].clone()], [own == 1, !self.0[1 - own]]);
            if self.0[own] {
                factors.reverse();
                transposed.reverse();
            }
            gradients.register::<B>(parent.id, B::mlipd_triangle(factors, Transposed(transposed)));
        }
    }
}
