//! A stream whose reader stalls, and the room in the queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::{FutureExt, StreamExt, stream};
use mlipd_atoms::Precision;
use mlipd_engine::cpu::InstructionSet;
use mlipd_models::source::Source;
use mlipd_proto::v1::{EvaluateRequest, EvaluateStreamRequest, Structure};
use mlipd_server::{Caller, Choice, Devices, Execution, Limits, Memory, Models, Origin, RequestError, Wanted};

fn lone_atom() -> EvaluateRequest {
    let structure = Structure { numbers: vec![1], positions: vec![0.0; 3], ..Structure::default() };
    EvaluateRequest { structure: Some(structure), ..EvaluateRequest::default() }
}

/// With room for about ninety lone atoms.
fn models() -> Arc<Models> {
    let source = Source::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/mace/one-layer.model"));
    let execution = Execution {
        devices: Devices::open(&[Choice::Cpu], Default::default(), 1).unwrap(),
        instruction_set: InstructionSet::best(),
        limits: Limits::new(1),
        memory: Memory::detect(),
        batch_wait: Default::default(),
        batch_time: Default::default(),
    };
    let models = Models::new(100_000, Default::default());
    models.replace(&[Wanted::new("tiny", Origin::Native(vec![source], Precision::Float32))], &execution).unwrap();
    models
}

#[tokio::test]
async fn a_full_queue_refuses_and_its_room_returns_however_requests_end() {
    let (models, caller) = (models(), Caller::default());
    let unknown = || EvaluateRequest { head: "unknown".into(), ..lone_atom() };
    for _ in 0..3 {
        let mut pending: Vec<_> = (0..100).map(|_| Box::pin(models.evaluate(&caller, lone_atom()))).collect();
        // On this runtime no answer is delivered before the test yields.
        let refused: Vec<_> = pending.iter_mut().filter_map(FutureExt::now_or_never).collect();
        assert_eq!(refused, vec![Err(RequestError::Overloaded("queue")); 69]);
        assert!(models.evaluate(&caller, unknown()).await.is_err());
        assert!(pending.swap_remove(0).await.is_ok());
    }
}

#[tokio::test]
async fn a_stalled_stream_is_read_no_further_and_holds_up_no_one() {
    // The queue holds back those that it takes, and the stream's own window those that are refused at once.
    stall(lone_atom(), 100).await;
    stall(EvaluateRequest { head: "unknown".into(), ..lone_atom() }, 1000).await;
}

async fn stall(request: EvaluateRequest, most: usize) {
    const COUNT: u64 = 5000;
    let models = models();
    let open = |taken: Arc<AtomicUsize>| {
        let request = request.clone();
        models.clone().evaluate_stream(
            Caller::default(),
            stream::iter(0..COUNT).map(move |id| {
                taken.fetch_add(1, Relaxed);
                Ok(EvaluateStreamRequest { id, request: Some(request.clone()) })
            }),
        )
    };

    let taken = Arc::new(AtomicUsize::new(0));
    let stalled = open(taken.clone());
    assert_eq!(open(Arc::default()).count().await, COUNT as usize);
    assert!((1..most).contains(&taken.load(Relaxed)));

    let mut ids: Vec<u64> = stalled.map(|response| response.unwrap().id).collect().await;
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..COUNT));
}
