//! The batcher around a potential that the test holds back and lets go, so that nothing depends on timing.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use crossbeam_channel::unbounded;
use futures_util::FutureExt;
use futures_util::future::join_all;
use mlipd_atoms::{Card, Cell, DeviceError, Potential, Prediction, Structure, System};
use mlipd_engine::cpu::Footprint;
use mlipd_server::{InferenceBatcher, Lane, Limits, Pace, Party, RequestError, Room, Size, Worker};
use tokio::sync::watch;

const HYDROGEN: u32 = 1;
const PANICS: u32 = 2;
const OVERFLOWS: u32 = 3;
const BREAKS: u32 = 4;

const THREADS: Pace = Pace::Threads { longest: Duration::from_secs(3600) };

/// The atoms that fit in the device.
const MEMORY: usize = 600;

/// Reports the sizes of each batch's structures, and then waits for leave to answer.
struct Gated {
    started: Sender<Vec<usize>>,
    leave: crossbeam_channel::Receiver<()>,
}

impl Potential for Gated {
    fn evaluate(&self, batch: &[System], _: usize) -> Result<Vec<Prediction>, DeviceError> {
        self.started.send(batch.iter().map(|system| system.structure.atoms()).collect()).ok();
        self.leave.recv().ok();
        if batch.iter().map(|system| system.structure.atoms()).sum::<usize>() > MEMORY {
            return Err(DeviceError::OutOfMemory);
        }
        let predict = |System { structure, .. }: &System| {
            let energy = match structure.numbers()[0] {
                PANICS => panic!("as the test asks"),
                OVERFLOWS => f64::NAN,
                BREAKS => return Err(DeviceError::Lost("as the test asks".into())),
                _ => structure.atoms() as f64,
            };
            Ok(Prediction { energy, ..Prediction::default() })
        };
        batch.iter().map(predict).collect()
    }

    fn release(&self) {}
}

struct Rig {
    batcher: Arc<InferenceBatcher>,
    party: Party,
    started: Receiver<Vec<usize>>,
    leave: Option<crossbeam_channel::Sender<()>>,
    healthy: watch::Sender<bool>,
}

/// A chain in which each atom sees the next.
fn chain(element: u32, atoms: usize) -> Structure {
    Structure::new(vec![element; atoms], (0..atoms).map(|n| [n as f64, 0.0, 0.0]).collect(), Cell::default()).unwrap()
}

impl Rig {
    /// A batcher that is busy with one lone atom.
    fn busy(limits: Limits) -> Self {
        Self::busy_on(limits, &[THREADS])
    }

    fn busy_on(limits: Limits, devices: &[Pace]) -> Self {
        Self::busy_with(limits, devices.iter().map(|pace| (pace.clone(), Size::ANY)).collect())
    }

    fn busy_with(limits: Limits, workers: Vec<(Pace, std::ops::RangeInclusive<Size>)>) -> Self {
        let ((sender, started), (leave, receiver), healthy) = (channel(), unbounded(), watch::Sender::new(true));
        let card = Card {
            name: "gated".into(),
            architecture: "test".into(),
            elements: vec![HYDROGEN, PANICS, OVERFLOWS, BREAKS],
            cutoff: Some(1.5),
            heads: vec!["only".into()],
            ..Card::default()
        };
        let worker = |(pace, sizes): (Pace, std::ops::RangeInclusive<Size>)| {
            let potential = Box::new(Gated { started: sender.clone(), leave: receiver.clone() });
            let atoms = if sizes.contains(&Size::Large) { 1000 } else { 25 };
            let room = Room { footprint: Footprint { atom: 1000, edge: 1 }, bytes: 1000 * atoms };
            Worker { device: "mock".into(), potential, limits, room, sizes, pace }
        };
        let batcher =
            InferenceBatcher::new(card, workers.into_iter().map(worker).collect(), limits, &healthy).unwrap().into();
        let rig = Self { batcher, party: Party::new(()), started, leave: Some(leave), healthy };
        let lone = rig.send(HYDROGEN, 1).unwrap();
        assert_eq!(rig.started.recv().unwrap(), [1], "a lone request starts at once");
        drop(lone);
        rig
    }

    fn send(&self, element: u32, atoms: usize) -> Result<impl Future<Output = Energy> + use<>, RequestError> {
        self.send_by(element, atoms, None)
    }

    fn send_by(
        &self,
        element: u32,
        atoms: usize,
        deadline: Option<Instant>,
    ) -> Result<impl Future<Output = Energy> + use<>, RequestError> {
        let pending =
            self.batcher.clone().submit(self.batcher.check(chain(element, atoms).into())?, self.party, deadline);
        Ok(pending.map(|outcome| outcome.map(|answer| answer.prediction.energy)))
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
async fn a_withdrawn_or_late_request_is_not_evaluated() {
    let mut rig = Rig::busy(Limits::new(1));
    let [first, withdrawn, last] = [2, 3, 4].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    let late = rig.send_by(HYDROGEN, 5, Some(Instant::now())).unwrap();
    drop(withdrawn);
    assert_eq!(rig.batcher.backlog().atoms, 2 + 4 + 5, "its room returns at once");
    rig.open();
    assert_eq!((first.await, last.await, late.await), (Ok(2.0), Ok(4.0), Err(RequestError::Deadline)));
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
async fn another_client_passes_a_backlog() {
    let mut rig = Rig::busy(Limits { batch_atoms: 7, ..Limits::new(1) });
    let bulk: Vec<_> = (0..50).map(|_| rig.send(HYDROGEN, 2).unwrap()).collect();
    rig.party = Party::new("another");
    let step = rig.send(HYDROGEN, 3).unwrap();
    rig.open();
    assert!(step.await.is_ok() && join_all(bulk).await.iter().all(Result::is_ok));
    assert!(rig.batches()[0].contains(&3));
}

#[tokio::test]
async fn a_slow_model_gets_smaller_batches() {
    let mut rig = Rig::busy_on(Limits::new(1), &[Pace::Threads { longest: Duration::ZERO }]);
    let pending = [2, 3, 4].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    rig.open();
    join_all(pending).await;
    assert_eq!(rig.batches(), [[2], [3], [4]]);
}

#[tokio::test]
async fn each_size_runs_beside_the_others() {
    let lane = || Pace::Alone(Lane::new(1).unwrap());
    let workers = [THREADS, lane(), lane()].into_iter().zip(Size::ALL.map(|size| size..=size));
    let mut rig = Rig::busy_with(Limits { batch_atoms: 4, batch_edges: 8, ..Limits::new(1) }, workers.collect());
    let large = [500, 400].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    // Nothing has leave to end.
    assert_eq!(rig.started.recv().unwrap(), [500]);
    let medium = rig.send(HYDROGEN, 20).unwrap();
    assert_eq!(rig.started.recv().unwrap(), [20]);
    let (too_much_for_its_lane, too_much_for_any) = (rig.send(HYDROGEN, 30).unwrap(), rig.send(HYDROGEN, 1001).err());
    assert!(matches!(too_much_for_any, Some(RequestError::OverMemory { at_most: 1000, .. })));
    rig.open();
    assert_eq!((medium.await, join_all(large).await), (Ok(20.0), vec![Ok(500.0), Ok(400.0)]));
    assert_eq!((too_much_for_its_lane.await, rig.batches()), (Ok(30.0), vec![vec![400], vec![30]]));
}

#[tokio::test]
async fn requests_outlive_their_batcher() {
    let rig = Rig::busy(Limits::new(1));
    let (pending, Rig { batcher, started, leave, .. }) = (rig.send(HYDROGEN, 2).unwrap(), rig);
    drop((batcher, leave));
    assert_eq!(pending.await, Ok(2.0));
    assert_eq!(started.iter().collect::<Vec<_>>(), [[2]], "and then its workers end");
}

#[tokio::test]
async fn a_batch_that_does_not_fit_is_halved() {
    let mut rig = Rig::busy(Limits { batch_atoms: 2000, ..Limits::new(1) });
    let pending = [200, 300, 700, 100].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    rig.open();
    let too_large = RequestError::OutOfMemory { atoms: 700, device: "mock".into() };
    assert_eq!(join_all(pending).await, [Ok(200.0), Ok(300.0), Err(too_large), Ok(100.0)]);
    assert_eq!(rig.batches(), [vec![200, 300, 700, 100], vec![200, 300], vec![700, 100], vec![700], vec![100]]);
    assert!(*rig.healthy.borrow());
}

const PATIENT: Pace = Pace::Pipelined { wait: Duration::from_secs(3600) };

#[tokio::test]
async fn beside_a_busy_gpu_a_batch_starts_when_it_is_full() {
    let mut rig = Rig::busy_on(Limits { batch_atoms: 9, ..Limits::new(1) }, &[PATIENT]);
    let pending = [2, 3, 4, 5].map(|atoms| rig.send(HYDROGEN, atoms).unwrap());
    // The first batch has no leave to end.
    assert_eq!(rig.started.recv().unwrap(), [2, 3, 4]);
    rig.open();
    assert_eq!(join_all(pending).await, [2.0, 3.0, 4.0, 5.0].map(Ok), "an idle GPU waits for nothing");
}

#[tokio::test]
async fn beside_a_busy_gpu_a_batch_starts_when_its_time_is_up() {
    let rig = Rig::busy_on(Limits::new(1), &[Pace::Pipelined { wait: Duration::from_millis(1) }]);
    let _pending = rig.send(HYDROGEN, 2).unwrap();
    assert_eq!(rig.started.recv().unwrap(), [2]);
}

#[tokio::test]
async fn devices_share_a_queue_and_outlive_each_other() {
    let mut rig = Rig::busy_on(Limits::new(1), &[THREADS; 2]);
    let breaking = rig.send(BREAKS, 2).unwrap();
    assert_eq!(rig.started.recv().unwrap(), [2], "the other device takes it");
    rig.open();
    assert_eq!(breaking.await, Err(RequestError::DeviceLost));
    assert!(!*rig.healthy.borrow());
    for atoms in 1..20 {
        assert_eq!(rig.send(HYDROGEN, atoms).unwrap().await, Ok(atoms as f64));
    }
}

#[tokio::test]
async fn without_a_device_nothing_waits() {
    let mut rig = Rig::busy_on(Limits::new(1), &[PATIENT]);
    rig.open();
    for _ in 0..20 {
        assert_eq!(rig.send(BREAKS, 2).unwrap().await, Err(RequestError::DeviceLost));
    }
}
