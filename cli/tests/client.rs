//! The Rust client against real servers.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{TryStreamExt, stream};
use mlipd_client::{Client, ErrorKind, v1};

const TOKEN: &str = "sixteen-characters";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn address(folder: &Path) -> String {
    format!("unix:{}/socket", folder.display())
}

fn serve(folder: &Path, model: &str) -> Server {
    serve_at(&address(folder), folder, model)
}

/// With two models, of which `a` is the one given.
fn serve_at(address: &str, folder: &Path, model: &str) -> Server {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/mace");
    std::fs::write(folder.join("tokens"), format!("[[tokens]]\nname = 'a'\ntoken = '{TOKEN}'")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_mlipd"));
    command.args(["serve", "--device=cpu", "--dtype=float64", "--max-atoms=9", "--tokens=tokens", "--listen", address]);
    command.args([format!("--model=a={fixtures}/{model}.model"), format!("--model=b={fixtures}/one-layer.model")]);
    let mut server = Server(command.current_dir(folder).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    assert!(
        BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap().starts_with("listening")
    );
    server
}

async fn connect(folder: &Path, patience: u64) -> Client {
    Client::builder(&address(folder)).token(TOKEN).patience(Duration::from_secs(patience)).connect().await.unwrap()
}

fn chain(model: &str, numbers: &[u32], step: f64) -> v1::EvaluateRequest {
    let positions = (0..numbers.len()).flat_map(|atom| [0.0, 0.0, step * atom as f64]).collect();
    let structure = v1::Structure { numbers: numbers.to_vec(), positions, ..Default::default() };
    v1::EvaluateRequest { structure: Some(structure), model: model.into(), ..Default::default() }
}

#[tokio::test]
async fn calls_and_streams_give_the_slope_of_the_energy_and_name_what_fails() {
    let folder = tempfile::tempdir().unwrap();
    let _server = serve(folder.path(), "l2");
    let client = connect(folder.path(), 60).await;
    assert_eq!(client.models().await.unwrap().iter().map(|card| &card.name).collect::<Vec<_>>(), ["a", "b"]);

    let good = [1.0 - 1e-5, 1.0, 1.0 + 1e-5].map(|length| chain("a", &[8, 1], length));
    let results = try_join_all(good.clone().map(|request| client.evaluate(request))).await.unwrap();
    let slope = (results[2].energy - results[0].energy) / 2e-5;
    assert!(slope.abs() > 1e-4 && (slope + results[1].forces[5]).abs() < 1e-7);

    let others = [chain("a", &[42], 1.0), chain("a", &[1; 10], 1.0), chain("c", &[1], 1.0), chain("b", &[1], 1.0)];
    let requests = stream::iter(good.into_iter().chain(others.clone()));
    let mut answers: Vec<_> = client.evaluate_stream(requests).try_collect().await.unwrap();
    answers.sort_by_key(|answer| answer.index);
    assert!(
        answers.iter().zip(&results).all(|(answer, result)| answer.result.as_ref().unwrap().forces == result.forces)
    );
    let kinds = [Some(ErrorKind::InvalidRequest), Some(ErrorKind::Limit), Some(ErrorKind::InvalidRequest), None];
    for ((answer, request), kind) in answers[3..].iter().zip(others).zip(kinds) {
        assert_eq!(answer.result.as_ref().err().map(|error| error.kind()), kind);
        assert_eq!(client.evaluate(request).await.err().map(|error| error.kind()), kind);
    }

    for (address, kind) in
        [(address(folder.path()), ErrorKind::Authentication), ("127.0.0.1:abc".into(), ErrorKind::Settings)]
    {
        assert_eq!(Client::builder(&address).token("wrong").connect().await.err().unwrap().kind(), kind);
    }
}

#[tokio::test]
async fn a_restart_is_ridden_out_but_another_model_is_not_taken() {
    let (folder, request) = (tempfile::tempdir().unwrap(), || chain("a", &[8, 1], 1.0));
    let server = serve(folder.path(), "l2");
    let (client, impatient) = (connect(folder.path(), 60).await, connect(folder.path(), 0).await);
    let before = client.evaluate(request()).await.unwrap();
    drop(server);
    assert_eq!(impatient.evaluate(request()).await.unwrap_err().kind(), ErrorKind::Unavailable);

    let restart = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        serve(folder.path(), "l2")
    };
    let (after, server) = tokio::join!(
        tokio::spawn({
            let client = client.clone();
            async move { client.evaluate(request()).await }
        }),
        restart
    );
    assert_eq!(after.unwrap().unwrap().forces, before.forces);
    drop(server);

    let _server = serve(folder.path(), "one-layer");
    assert_eq!(client.evaluate(request()).await.unwrap_err().kind(), ErrorKind::ModelChanged);
    assert_ne!(connect(folder.path(), 60).await.evaluate(request()).await.unwrap().forces, before.forces);
}

#[tokio::test]
async fn a_replica_that_comes_late_gets_its_turn() {
    let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let (folder, places) = (tempfile::tempdir().unwrap(), free.map(|port| port.local_addr().unwrap().to_string()));
    let _early = serve_at(&places[0], folder.path(), "l2");
    let client = Client::builder(&places.join(",")).token(TOKEN).connect().await.unwrap();
    let first = client.models().await.unwrap();
    let _late = serve_at(&places[1], folder.path(), "one-layer");
    let another = async {
        while client.models().await.unwrap() == first {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), another).await.unwrap();
}
