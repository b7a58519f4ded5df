//! An open loop of unary calls: each is sent at its time, whatever became of those before.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use mlipd_atoms::Structure;
use mlipd_proto::v1::EvaluateRequest;
use mlipd_proto::v1::potential_service_client::PotentialServiceClient;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tonic::{Code, Request};

const CONNECTIONS: usize = 16;

#[derive(clap::Args)]
pub struct Arguments {
    pub file: PathBuf,
    server: String,
    /// Calls a second
    rate: f64,
    seconds: f64,
    /// The seconds that each call has
    deadline: Option<f64>,
}

/// Only what ends in the second half counts, when the queue has long been full.
pub fn run(structure: &Structure, arguments: &Arguments) -> anyhow::Result<Value> {
    let message = EvaluateRequest { structure: Some(structure.into()), ..EvaluateRequest::default() };
    let half = Duration::from_secs_f64(arguments.seconds / 2.0);
    let ended = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut clients = Vec::new();
        while clients.len() < CONNECTIONS {
            clients.push(PotentialServiceClient::connect(format!("http://{}", arguments.server)).await?);
        }
        let (start, mut calls) = (Instant::now(), JoinSet::new());
        for (number, client) in (0..(arguments.rate * arguments.seconds) as u32).zip(clients.iter().cycle()) {
            tokio::time::sleep_until((start + Duration::from_secs_f64(f64::from(number) / arguments.rate)).into())
                .await;
            let (mut client, mut request, sent) = (client.clone(), Request::new(message.clone()), Instant::now());
            arguments.deadline.into_iter().for_each(|seconds| request.set_timeout(Duration::from_secs_f64(seconds)));
            calls.spawn(async move {
                let code = client.evaluate(request).await.map_or_else(|status| status.code(), |_| Code::Ok);
                (code, sent.elapsed().as_secs_f64(), start.elapsed())
            });
        }
        let ended = std::iter::from_fn(|| calls.try_join_next()).collect::<Result<Vec<_>, _>>()?;
        anyhow::Ok(ended.into_iter().filter(|(.., when)| (half..2 * half).contains(when)).collect::<Vec<_>>())
    })?;
    let seconds = |wanted| ended.iter().filter(|(code, ..)| *code == wanted).map(|call| call.1).collect::<Vec<_>>();
    let (answered, refused) = (seconds(Code::Ok).len(), seconds(Code::Unavailable));
    Ok(json!({
        "evaluations_per_second": answered as f64 / half.as_secs_f64(),
        "failed_otherwise": ended.len() - answered - refused.len(),
        "refusal_seconds": refused,
    }))
}
