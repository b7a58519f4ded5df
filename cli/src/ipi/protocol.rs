//! i-PI's messages. They are in atomic units and the machine's byte order, and cell vectors are columns.

use std::io::ErrorKind;

use anyhow::{Context, bail, ensure};
use mlipd_atoms::Prediction;
use mlipd_atoms::vector::Vector;

use super::link::Link;

// From CODATA 2014, as ASE has them. i-PI's own have eight digits.
const BOHR: f64 = 0.5291772105638411;
const HARTREE: f64 = 27.211386024367243;

const HEADER: usize = 12;
const LONGEST_PARAMETERS: usize = 1 << 20;

pub enum Message {
    Status,
    Init,
    /// In Å, with the cell's vectors as rows.
    Positions {
        cell: [Vector; 3],
        positions: Vec<f64>,
    },
    GetForce,
    Exit,
}

fn header(word: &str) -> Vec<u8> {
    format!("{word:HEADER$}").into_bytes()
}

impl Link {
    /// The next message about so many atoms. ASE ends by closing the connection, which gives none.
    pub async fn receive(&mut self, atoms: usize) -> anyhow::Result<Option<Message>> {
        let mut word = [0; HEADER];
        match self.read(&mut word).await {
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                return Ok(None);
            }
            result => result?,
        }
        Ok(Some(match word.trim_ascii_end() {
            b"STATUS" => Message::Status,
            b"INIT" => self.init().await?,
            b"POSDATA" => self.positions(atoms).await?,
            b"GETFORCE" => Message::GetForce,
            b"EXIT" => Message::Exit,
            other => bail!("it sends \"{}\", which is no message of i-PI's protocol", other.escape_ascii()),
        }))
    }

    async fn bytes(&mut self, count: usize) -> anyhow::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.read(&mut bytes).await.context("the connection ends within a message")?;
        Ok(bytes)
    }

    async fn count(&mut self) -> anyhow::Result<usize> {
        Ok(u32::from_ne_bytes(self.bytes(4).await?.as_chunks().0[0]) as usize)
    }

    async fn lengths(&mut self, count: usize) -> anyhow::Result<Vec<f64>> {
        Ok(self.bytes(8 * count).await?.as_chunks().0.iter().map(|&bytes| f64::from_ne_bytes(bytes) * BOHR).collect())
    }

    async fn init(&mut self) -> anyhow::Result<Message> {
        let (_bead, length) = (self.count().await?, self.count().await?);
        ensure!(length <= LONGEST_PARAMETERS, "its parameters have {length} bytes");
        let is_batched = String::from_utf8_lossy(&self.bytes(length).await?).contains("batch_size:");
        ensure!(!is_batched, "its ffsocket has a batch_size; remove that, and give --connections instead");
        Ok(Message::Init)
    }

    async fn positions(&mut self, atoms: usize) -> anyhow::Result<Message> {
        let (columns, _inverse) = (self.lengths(9).await?, self.bytes(72).await?);
        let count = self.count().await?;
        ensure!(count == atoms, "it sends {count} atoms, but --structure has {atoms}");
        let cell = [0, 1, 2].map(|vector| [0, 1, 2].map(|axis| columns[3 * axis + vector]));
        Ok(Message::Positions { cell, positions: self.lengths(3 * atoms).await? })
    }
}

pub fn status(is_begun: bool, has_data: bool) -> Vec<u8> {
    header(match (is_begun, has_data) {
        (_, true) => "HAVEDATA",
        (true, false) => "READY",
        (false, false) => "NEEDINIT",
    })
}

/// The virial is minus the stress times the volume, and zero where there is no stress.
pub fn forces(prediction: &Prediction, volume: f64) -> Vec<u8> {
    let [xx, yy, zz, yz, xz, xy] = prediction.stress.unwrap_or_default();
    let virial = [xx, xy, xz, xy, yy, yz, xz, yz, zz].map(|stress| -stress * volume / HARTREE);
    let mut bytes = header("FORCEREADY");
    bytes.extend((prediction.energy / HARTREE).to_ne_bytes());
    bytes.extend((prediction.forces.len() as u32).to_ne_bytes());
    let forces = prediction.forces.as_flattened().iter().map(|force| force * BOHR / HARTREE);
    bytes.extend(forces.chain(virial).flat_map(f64::to_ne_bytes));
    // The length of the extra text.
    bytes.extend(0u32.to_ne_bytes());
    bytes
}
