//! `mlipd bench`: clients that each send a structure, wait for its forces, move its atoms and send it again.

mod report;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_proto::v1;
use tokio::task::JoinSet;

use self::report::{Report, Sample};
use crate::input::Input;
use crate::target::{self, Session, Target};

/// Each call moves each coordinate by up to this many Å from where it was given.
const JITTER: f64 = 0.03;

#[derive(clap::Args)]
pub struct Arguments {
    /// A structure file, whose frames are dealt out to the clients [default: 108 atoms of copper]
    file: Option<PathBuf>,
    /// Simulations at once, each with one request under way
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..=4096))]
    clients: u16,
    /// How long to measure for, after a warm-up
    #[arg(long, value_name = "S", default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub target: target::Options,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| *seconds > 0.0 && *seconds <= 86_400.0);
    seconds.map(Duration::from_secs_f64).ok_or("give a positive number of seconds, up to a day's")
}

/// 3 × 3 × 3 cubic cells.
fn copper() -> v1::Structure {
    let sites = (0..216).map(|n| [n / 36, n / 6 % 6, n % 6]).filter(|site| site.iter().sum::<u8>() % 2 == 0);
    let positions = sites.flatten().map(|step| f64::from(step) * 3.61 / 2.0).collect();
    let cell = (0..9).map(|entry| if entry % 4 == 0 { 3.0 * 3.61 } else { 0.0 }).collect();
    v1::Structure { numbers: vec![29; 108], positions, cell, pbc: vec![true; 3], ..v1::Structure::default() }
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let structures = match &arguments.file {
        Some(path) => Input::open(path)?.map(|frame| Ok(target::message(&frame?))).collect::<anyhow::Result<_>>()?,
        None => vec![copper()],
    };
    let structures: Vec<_> = structures.into_iter().map(Arc::new).collect();
    let (target, runtime) = arguments.target.open(Vec::new())?;
    let count = usize::from(arguments.clients);
    let report = runtime.block_on(async {
        let share = |client: usize| structures.iter().skip(client % structures.len()).step_by(count).cloned().collect();
        let mut clients: Vec<_> = (0..count).map(|n| Client::open(target.clone(), share(n), n as u64)).collect();
        // The first calls build the radial tables.
        measure(&mut clients, arguments.seconds / 10).await?;
        measure(&mut clients, arguments.seconds).await
    })?;
    let text = if arguments.json { serde_json::to_string(&report)? } else { report.to_string() };
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Each client is a task. Joined in one, they would yield after every two requests, and each pair be a system call.
async fn measure(clients: &mut Vec<Client>, duration: Duration) -> anyhow::Result<Report> {
    let (start, mut samples) = (Instant::now(), Vec::new());
    let work = |mut client: Client| async move { client.work(start + duration).await.map(|found| (client, found)) };
    let mut tasks: JoinSet<_> = clients.drain(..).map(work).collect();
    while let Some(ended) = tasks.join_next().await {
        let (client, found) = ended??;
        clients.push(client);
        samples.push(found);
    }
    Ok(Report::new(clients.len(), start.elapsed(), samples.concat()))
}

struct Client {
    structures: Vec<Arc<v1::Structure>>,
    random: fastrand::Rng,
    session: Session,
}

impl Client {
    fn open(target: Target, structures: Vec<Arc<v1::Structure>>, seed: u64) -> Self {
        Self { structures, random: fastrand::Rng::with_seed(seed), session: target.session() }
    }

    /// Goes through its structures in turn, at least once, until `end`.
    async fn work(&mut self, end: Instant) -> anyhow::Result<Vec<Sample>> {
        let mut samples = Vec::new();
        while samples.is_empty() || Instant::now() < end {
            let mut structure = v1::Structure::clone(&self.structures[samples.len() % self.structures.len()]);
            structure.positions.iter_mut().for_each(|x| *x += JITTER * (2.0 * self.random.f64() - 1.0));
            let (atoms, sent) = (structure.numbers.len(), Instant::now());
            let batch_size = self.session.evaluate(structure).await?.batch_size;
            samples.push(Sample { atoms, latency: sent.elapsed(), batch_size });
        }
        Ok(samples)
    }
}
