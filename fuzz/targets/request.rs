//! Any bytes as an `EvaluateRequest`, taken as far as its neighbour list.

#![no_main]

use std::collections::HashSet;

use libfuzzer_sys::fuzz_target;
use mlipd_atoms::vector::{Vector, norm, subtract};
use mlipd_atoms::{NeighbourList, Structure, estimate_edges};
use mlipd_proto::{Screened, v1};
use prost::Message;

const CUTOFF: f64 = 5.0;
const MAX_EDGES: usize = 20_000;

fuzz_target!(
    // Coverage is repeatable only on one thread.
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |bytes: &[u8]| {
        let entries = v1::EvaluateRequest::entries(bytes);
        let Ok(request) = v1::EvaluateRequest::decode(bytes) else { return };
        assert_eq!(entries, request.terms.len() + request.outputs.len());
        match request.structure.map(Structure::try_from) {
            Some(Ok(structure)) => check(&structure),
            Some(Err(error)) => assert!(error.to_string().len() < 2000, "the message quotes without bound"),
            None => {}
        }
    }
);

fn check(structure: &Structure) {
    assert_eq!(Structure::try_from(v1::Structure::from(structure)).as_ref(), Ok(structure));
    let estimate = estimate_edges(structure, CUTOFF, MAX_EDGES);
    let Ok(list) = NeighbourList::new(structure, CUTOFF, MAX_EDGES) else { return };
    assert!(list.edges() <= MAX_EDGES);
    assert!(estimate.is_ok(), "the estimate refuses a structure of {} edges", list.edges());

    let all = || (0..structure.atoms()).flat_map(|atom| list.of(atom).iter().map(move |edge| (atom, edge)));
    // Adding zero makes −0 and 0 one number.
    let key = |from: usize, to: usize, vector: Vector| (from, to, vector.map(|x| (x + 0.0).to_bits()));
    let edges: HashSet<_> = all().map(|(atom, edge)| key(atom, edge.atom as usize, edge.vector)).collect();
    assert_eq!(edges.len(), list.edges(), "an edge is listed twice");
    for (atom, edge) in all() {
        assert!(norm(edge.vector) > 0.0 && norm(edge.vector) <= CUTOFF, "{edge:?}");
        assert!(edges.contains(&key(edge.atom as usize, atom, edge.vector.map(|x| -x))), "{edge:?} has no reverse");
    }

    // Whatever the cell, two atoms that are close as they were given are neighbours.
    let pairs: HashSet<_> = edges.iter().map(|&(from, to, _)| (from, to)).collect();
    for (first, &a) in structure.positions().iter().enumerate() {
        for (second, &b) in structure.positions()[..first].iter().enumerate() {
            assert!(norm(subtract(a, b)) > CUTOFF - 1e-4 || pairs.contains(&(first, second)), "{first} {second}");
        }
    }
}
