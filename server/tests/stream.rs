//! A stream whose reader stalls.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::{StreamExt, stream};
use mlipd_atoms::Precision;
use mlipd_engine::cpu::InstructionSet;
use mlipd_models::source::Source;
use mlipd_proto::v1::{EvaluateRequest, EvaluateStreamRequest, Structure};
use mlipd_server::{Choice, Devices, Execution, Limits, Models};

fn lone_atom() -> EvaluateRequest {
    let structure = Structure { numbers: vec![1], positions: vec![0.0; 3], ..Structure::default() };
    EvaluateRequest { structure: Some(structure), ..EvaluateRequest::default() }
}

#[tokio::test]
async fn it_is_read_no_further_and_holds_up_no_one() {
    const COUNT: u64 = 5000;
    let source = Source::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/mace/one-layer.model"));
    let limits = Limits { queue_atoms: 100, ..Limits::new(1) };
    let execution = Execution {
        precision: Precision::Float32,
        devices: Devices::open(&[Choice::Cpu], Default::default()).unwrap(),
        instruction_set: InstructionSet::best(),
        limits,
        batch_wait: Default::default(),
    };
    let mut models = Models::default();
    models.load("tiny".into(), &source, &execution).unwrap();
    let models = Arc::new(models);
    let open = |taken: Arc<AtomicUsize>| {
        models.clone().evaluate_stream(stream::iter(0..COUNT).map(move |id| {
            taken.fetch_add(1, Relaxed);
            Ok(EvaluateStreamRequest { id, request: Some(lone_atom()) })
        }))
    };

    let taken = Arc::new(AtomicUsize::new(0));
    let stalled = open(taken.clone());
    assert_eq!(open(Arc::default()).count().await, COUNT as usize);
    assert!((1..1000).contains(&taken.load(Relaxed)));

    let mut ids: Vec<u64> = stalled.map(|response| response.unwrap().id).collect().await;
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..COUNT));
}
