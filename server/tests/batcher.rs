//! The batcher around a potential that the test holds back and lets go, so that nothing depends on timing.

use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

use futures_util::FutureExt;
use futures_util::future::join_all;
use mlipd_atoms::{Card, Cell, Potential, Precision, Prediction, Structure, System};
use mlipd_server::{InferenceBatcher, Limits, RequestError};

const HYDROGEN: u32 = 1;
const PANICS: u32 = 2;
const OVERFLOWS: u32 = 3;

/// Reports the sizes of each batch's structures, and then waits for leave to answer.
struct Gated {
    started: Sender<Vec<usize>>,
    leave: Mutex<Receiver<()>>,
}

impl Potential for Gated {
    fn evaluate(&self, batch: &[System], _: usize) -> Vec<Prediction> {
        self.started.send(batch.iter().map(|system| system.structure.atoms()).collect()).ok();
        self.leave.lock().unwrap().recv().ok();
        let predict = |System { structure, .. }: &System| {
            let energy = match structure.numbers()[0] {
                PANICS => panic!("as the test asks"),
                OVERFLOWS => f64::NAN,
                _ => structure.atoms() as f64,
            };
            Prediction { energy, energies: vec![], forces: vec![], stress: None }
        };
        batch.iter().map(predict).collect()
    }

    fn release(&self) {}
}

struct Rig {
    batcher: InferenceBatcher,
    started: Receiver<Vec<usize>>,
    leave: Option<Sender<()>>,
}

/// A chain in which each atom sees the next.
fn chain(element: u32, atoms: usize) -> Structure {
    Structure::new(vec![element; atoms], (0..atoms).map(|n| [n as f64, 0.0, 0.0]).collect(), Cell::default()).unwrap()
}

impl Rig {
    /// A batcher that is busy with one lone atom.
    fn busy(limits: Limits) -> Self {
        let ((sender, started), (leave, receiver)) = (channel(), channel());
        let card = Card {
            name: "gated".into(),
            architecture: "test".into(),
            elements: vec![HYDROGEN, PANICS, OVERFLOWS],
            cutoff: 1.5,
            heads: vec!["only".into()],
            precision: Precision::Float64,
            licence: None,
            sha256: String::new(),
        };
        let potential = Box::new(Gated { started: sender, leave: receiver.into() });
        let rig =
            Self { batcher: InferenceBatcher::new(card, potential, limits).unwrap(), started, leave: Some(leave) };
        let lone = rig.send(HYDROGEN, 1).unwrap();
        assert_eq!(rig.started.recv().unwrap(), [1], "a lone request starts at once");
        drop(lone);
        rig
    }

    fn send(&self, element: u32, atoms: usize) -> Result<impl Future<Output = Energy> + use<>, RequestError> {
        let pending = self.batcher.try_submit(self.batcher.check(chain(element, atoms), None)?)?;
        Ok(pending.map(|outcome| outcome.map(|(prediction, _)| prediction.energy)))
    }

    fn open(&mut self) {
        self.leave = None;
    }

    fn batches(&self) -> Vec<Vec<usize>> {
        self.started.try_iter().collect()
    }
}

type Energy = Result<f64, RequestError>;

#[tokio::test]
async fn what_waits_is_merged_within_both_budgets() {
    let sizes = [2, 3, 4, 1, 1, 1, 1, 1, 1, 1, 1, 30, 2];
    let mut rig = Rig::busy(Limits { batch_atoms: 10, batch_edges: 10, ..Limits::new(1) });
    let pending = sizes.map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    rig.open();
    assert_eq!(join_all(pending).await, sizes.map(|atoms| Ok(atoms as f64)));
    assert_eq!(rig.batches(), [vec![2, 3], vec![4, 1], vec![1; 7], vec![30], vec![2]]);
}

#[tokio::test]
async fn under_load_each_thread_takes_a_batch_of_its_own() {
    let mut rig = Rig::busy(Limits { batch_atoms: 8, ..Limits::new(2) });
    let requests = [HYDROGEN, HYDROGEN, PANICS, HYDROGEN, HYDROGEN, HYDROGEN, HYDROGEN, HYDROGEN, HYDROGEN, HYDROGEN];
    let pending = requests.map(|element| rig.send(element, 2).unwrap());
    rig.leave.as_ref().unwrap().send(()).unwrap();
    // Neither has leave to end.
    for _ in 0..rayon::current_num_threads().min(2) {
        assert_eq!(rig.started.recv().unwrap(), [2, 2]);
    }
    rig.open();
    let answered: Vec<_> = join_all(pending).await.into_iter().map(|result| result == Ok(2.0)).collect();
    assert_eq!(answered, requests.map(|element| element == HYDROGEN));
}

#[tokio::test]
async fn a_withdrawn_request_is_not_evaluated() {
    let mut rig = Rig::busy(Limits::new(1));
    let [first, withdrawn, last] = [2, 3, 4].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    drop(withdrawn);
    rig.open();
    assert_eq!((first.await, last.await), (Ok(2.0), Ok(4.0)));
    assert_eq!(rig.batches(), [[2, 4]]);
}

#[tokio::test]
async fn faults_fail_alone() {
    let mut rig = Rig::busy(Limits { edges: 10, ..Limits::new(1) });
    let requests = [(HYDROGEN, 2), (PANICS, 1), (OVERFLOWS, 1), (HYDROGEN, 7), (HYDROGEN, 3)];
    let pending = requests.map(|(element, atoms)| rig.send(element, atoms).unwrap());
    rig.open();
    use RequestError::{Fault, Neighbours, NotFinite};
    let results = join_all(pending).await;
    assert!(matches!(results[..], [Ok(2.0), Err(Fault(_)), Err(NotFinite(_)), Err(Neighbours(_)), Ok(3.0)]));
}

#[tokio::test]
async fn a_full_queue_refuses_or_holds_back_and_its_room_returns() {
    let mut rig = Rig::busy(Limits { queue_atoms: 50, ..Limits::new(1) });
    let [failing, withdrawn, last] = [PANICS, HYDROGEN, HYDROGEN].map(|element| rig.send(element, 4).unwrap());
    assert!(matches!(rig.send(HYDROGEN, 4).map(drop), Err(RequestError::QueueFull(_))));
    let request = rig.batcher.check(chain(HYDROGEN, 4), None).unwrap();
    assert!(rig.batcher.submit(request).now_or_never().is_none());
    drop(withdrawn);
    rig.open();
    assert!(failing.await.is_err() && last.await.is_ok());
    // This needs the whole queue.
    assert_eq!(rig.send(HYDROGEN, 500).unwrap().await, Ok(500.0));
}
