//! A program's layers in words.

use std::io::{self, Write};

use mlipd_models::Program;
use mlipd_models::program::{Basis, Envelope, Feature, Network, Operation, Transform};

use crate::table;

pub fn write(out: &mut impl Write, program: &Program) -> io::Result<()> {
    let networks = program.graph.networks.iter().enumerate();
    let networks = networks.map(|(index, network)| [format!("network {index}"), widths(network)]);
    let repulsion = program.repulsion.iter().map(|_| ["repulsion", "ZBL"].map(String::from));
    table::write(out, [["radial basis".to_owned(), basis(program)]].into_iter().chain(networks).chain(repulsion))?;
    writeln!(out)?;
    let header = ["LAYER", "SHAPE", "OPERATION", "OF", "WEIGHTS"].map(String::from);
    table::write(
        out,
        [header].into_iter().chain((0..program.graph.nodes.len()).map(|index| layer(program, Feature(index)))),
    )
}

fn basis(program: &Program) -> String {
    let radial = &program.basis;
    let family = match radial.basis {
        Basis::Bessel { .. } => "Bessel",
        Basis::Gaussian { .. } => "Gaussian",
        Basis::Chebyshev { .. } => "Chebyshev",
    };
    let transform = match radial.transform {
        None => "",
        Some(Transform::Agnesi { .. }) => " of the Agnesi transform",
        Some(Transform::Soft { .. } | Transform::SoftShift { .. }) => " of the Soft transform",
    };
    let envelope = match radial.envelope {
        Envelope::Polynomial { power } => format!("a polynomial envelope of power {power}"),
        Envelope::Xplor { start } => format!("an XPLOR envelope from {start} Å"),
    };
    let place = if radial.envelope_last { "after" } else { "before" };
    format!("{} {family} functions{transform}; {envelope}, {place} the networks", radial.basis.count())
}

fn widths(Network { layers, ends }: &Network) -> String {
    let widths: String = layers.iter().map(|layer| format!(" > {}", layer.weights.columns)).collect();
    format!("{}{}{widths}", layers[0].weights.rows, if ends.is_some() { " and both elements" } else { "" })
}

fn layer(program: &Program, feature: Feature) -> [String; 5] {
    let node = &program.graph[feature];
    let operation = match &node.operation {
        Operation::One => "one".to_owned(),
        Operation::Condition { condition, .. } => condition.name().to_owned(),
        Operation::Sum(_) => "sum".to_owned(),
        Operation::Linear(_) => "linear".to_owned(),
        Operation::Convolution(path) => format!("convolution, Y{}, network {}", path.harmonic, path.network),
        Operation::Polynomial { orders, .. } => {
            let degrees = orders.iter().flat_map(|order| &order.terms).map(|term| term.factors.len());
            format!("polynomial of degree {}", degrees.max().unwrap_or(0))
        }
        Operation::Activation { activation, .. } => format!("{:?}", activation.function).to_lowercase(),
        Operation::Gate { .. } => "gate".to_owned(),
        Operation::Normalise { .. } => "normalise".to_owned(),
    };
    let readout = program.readouts.contains(&feature) || program.reference_readouts.contains(&feature);
    let inputs: Vec<_> = node.operation.inputs().iter().map(|input| input.0.to_string()).collect();
    let mut names: Vec<_> =
        node.operation.weights().iter().map(|each| &*program.graph.parameters[each.parameter].name).collect();
    names.dedup();
    let operation = operation + if readout { ", readout" } else { "" };
    [
        feature.0.to_string(),
        format!("{} × l={}", node.channels, node.degree),
        operation,
        inputs.join(" "),
        names.join(", "),
    ]
}
