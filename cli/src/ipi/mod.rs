//! `mlipd ipi`: forces for i-PI, over any number of connections to one model.

mod link;
mod protocol;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use mlipd_atoms::Prediction;
use mlipd_atoms::vector::{Vector, determinant};
use mlipd_files::Frame;
use mlipd_proto::v1;
use tokio::time::{Instant, sleep, timeout_at};

use self::link::{Address, Link};
use self::protocol::Message;
use crate::input::Input;
use crate::target::{self, Session, Target};
use crate::values::seconds;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where i-PI listens: HOST:PORT, or unix:NAME with the address of its ffsocket
    #[arg(long, value_name = "HOST:PORT|unix:NAME")]
    connect: Address,
    /// The same atoms in the same order, for their elements, periodic axes, charge and spin
    #[arg(long, value_name = "FILE")]
    structure: PathBuf,
    /// How many beads can be evaluated at once, in shared batches
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..=1024))]
    connections: u16,
    /// Seconds to wait for i-PI to listen
    #[arg(long, value_name = "S", default_value = "10", value_parser = seconds)]
    wait: Duration,
    #[command(flatten)]
    pub target: target::Options,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let template = Input::open(&arguments.structure)?.next().expect("an input has a frame")?;
    let (target, runtime) = arguments.target.open(Vec::new())?;
    let driver = Driver { target, template, talking: 0.into(), tally: (0, 0).into(), warned: RefCell::default() };
    let address = &arguments.connect;
    runtime.block_on(async {
        let first = first_link(address, arguments.wait).await?;
        let all = driver.serve_all(first, address, arguments.connections.into());
        all.await.with_context(|| format!("cannot serve i-PI at {address}"))
    })?;
    let (count, batched) = driver.tally.get();
    tracing::info!("{count} evaluations, in batches of {:.1} on average", batched as f64 / count.max(1) as f64);
    Ok(())
}

async fn first_link(address: &Address, wait: Duration) -> anyhow::Result<Link> {
    const PAUSE: Duration = Duration::from_millis(50);
    let (end, mut reason) = (Instant::now() + wait, "there is no answer".to_owned());
    while let Ok(result) = timeout_at(end + 20 * PAUSE, Link::open(address)).await {
        match result {
            Ok(link) => return Ok(link),
            Err(error) => reason = error.to_string(),
        }
        if Instant::now() >= end {
            break;
        }
        sleep(PAUSE).await;
    }
    bail!("cannot connect to i-PI at {address}: {reason}; start it first, or give a longer --wait than {wait:?}")
}

struct Driver {
    target: Target,
    template: Frame,
    /// The connections that have had a message and are still open. Others may never be accepted.
    talking: Cell<usize>,
    /// The evaluations, and the sum of their batches' sizes.
    tally: Cell<(u64, u64)>,
    warned: RefCell<BTreeSet<String>>,
}

impl Driver {
    async fn serve_all(&self, first: Link, address: &Address, count: usize) -> anyhow::Result<()> {
        let serve = async |link: Option<Link>| match link {
            Some(link) => self.serve(link).await,
            None => match Link::open(address).await {
                Ok(link) => self.serve(link).await,
                Err(error) => {
                    self.warn(format!("some connections cannot be opened: {error}"));
                    Ok(false)
                }
            },
        };
        let links = [Some(first)].into_iter().chain(std::iter::repeat_with(|| None)).take(count);
        let mut connections: FuturesUnordered<_> = links.map(serve).collect();
        while let Some(has_talked) = connections.try_next().await? {
            if has_talked && self.talking.get() == 0 {
                return Ok(());
            }
        }
        bail!("it has closed the connection without a message")
    }

    /// Whether any message came.
    async fn serve(&self, mut link: Link) -> anyhow::Result<bool> {
        let atoms = self.template.structure().atoms();
        let Some(mut message) = link.receive(atoms).await? else { return Ok(false) };
        self.talking.update(|count| count + 1);
        let (mut session, mut is_begun, mut forces) = (self.target.clone().session(), false, None);
        loop {
            let reply = match message {
                Message::Status => protocol::status(is_begun, forces.is_some()),
                Message::Init => {
                    is_begun = true;
                    Vec::new()
                }
                Message::Positions { cell, positions } => {
                    (is_begun, forces) = (true, Some(self.evaluate(&mut session, cell, positions).await?));
                    Vec::new()
                }
                Message::GetForce => forces.take().context("it asks for forces before it has sent positions")?,
                Message::Exit => break,
            };
            // i-PI may stop in the middle of a step.
            if link.write(&reply).await.is_err() {
                break;
            }
            message = link.receive(atoms).await?.unwrap_or(Message::Exit);
        }
        self.talking.update(|count| count - 1);
        Ok(true)
    }

    async fn evaluate(&self, session: &mut Session, cell: [Vector; 3], positions: Vec<f64>) -> anyhow::Result<Vec<u8>> {
        let mut structure = v1::Structure { positions, cell: cell.concat(), ..target::message(&self.template) };
        // The protocol has no word for periodicity, and i-PI's own files have none either.
        if !self.template.states_periodicity() {
            structure.pbc = cell.map(|vector| vector != [0.0; 3]).into();
        } else if cell != [[0.0; 3]; 3] && *self.template.structure().cell() == mlipd_atoms::Cell::default() {
            self.warn(
                "the file of --structure says that nothing is periodic, so the cell that comes is not used".into(),
            );
        }
        let mut response = session.evaluate(structure).await?;
        response.warnings.drain(..).for_each(|warning| self.warn(warning));
        self.tally.update(|(count, batched)| (count + 1, batched + u64::from(response.batch_size)));
        let prediction = Prediction::try_from(response)?;
        ensure!(prediction.fits(self.template.structure().atoms()), "the server's answer does not fit the structure");
        Ok(protocol::forces(&prediction, determinant(&cell).abs()))
    }

    fn warn(&self, warning: String) {
        if self.warned.borrow_mut().insert(warning.clone()) {
            eprintln!("warning: {warning}");
        }
    }
}
