//! Checkpoints. A changed byte in a real file fails a checksum, so most inputs are packed into a valid archive.
//!
//! The first byte says what the rest is: 0 for a whole file, 1 for a pickle, and otherwise edits to a fixture.

#![no_main]

mod fixture;

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use mlipd_models::Program;
use mlipd_models::program::Kind;

use self::fixture::Fixture;

/// The small ones, which between them have every kind of block.
static FIXTURES: LazyLock<[Fixture; 7]> = LazyLock::new(|| {
    [
        &include_bytes!("../../../tests/fixtures/sevennet/modes.pth")[..],
        include_bytes!("../../../tests/fixtures/sevennet/both-parities.pth"),
        include_bytes!("../../../tests/fixtures/mace/chebyshev-agnesi.model"),
        include_bytes!("../../../tests/fixtures/mace/gaussian-soft.model"),
        include_bytes!("../../../tests/fixtures/mace/heads.model"),
        include_bytes!("../../../tests/fixtures/mace/soft-2024.model"),
        include_bytes!("../../../tests/fixtures/mace/three-layers.model"),
    ]
    .map(Fixture::new)
});

fuzz_target!(|bytes: &[u8]| {
    let file = match bytes {
        [] => return,
        [0, file @ ..] => file.to_vec(),
        [1, pickle @ ..] => FIXTURES[0].with_pickle(pickle),
        [which, edits @ ..] => FIXTURES[usize::from(which - 2) % FIXTURES.len()].edited(edits),
    };
    match mlipd_models::import(&file) {
        Ok(program) => read_weights(&program),
        Err(error) => assert!(error.to_string().len() < 10_000, "the message quotes without bound"),
    }
});

/// Executors index weights without checks of their own. The last kind reaches furthest.
fn read_weights(program: &Program) {
    let (graph, last) = (&program.graph, Kind { head: program.heads.len() - 1, element: program.elements.len() - 1 });
    let mut all = graph.weights().chain([program.scale, program.shift, program.reference].into_iter().flatten());
    assert!(all.all(|weights| graph.matrix(&weights, last).iter().all(|weight| !weight.is_nan())));
}
