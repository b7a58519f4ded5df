//! The three forms that `mlipd eval` gives its results in.

use std::io::{self, BufWriter, Write};

use mlipd_atoms::Prediction;
use mlipd_atoms::vector::norm;
use mlipd_files::Frame;

use super::{Found, json};
use crate::draft::Draft;

pub enum Output {
    Table,
    Json,
    File(Draft),
}

impl Output {
    pub fn write(&mut self, index: usize, mut frame: Frame, result: Result<Found, String>) -> anyhow::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        match self {
            Self::Table => row(&mut out, index, frame.structure().atoms(), result.ok().map(|found| found.prediction))?,
            Self::Json => match result {
                Ok(found) => writeln!(out, "{}", json::success(index, found))?,
                Err(error) => writeln!(out, "{}", json::failure(index, &error))?,
            },
            Self::File(draft) => {
                frame.set_info("mlipd_error", result.as_ref().err().map(String::as_str));
                match &result {
                    Ok(Found { prediction, terms, properties, .. }) => {
                        frame.set_prediction(prediction);
                        terms.iter().for_each(|term| frame.set_term(&term.name, term.energy));
                        frame.set_properties(properties);
                    }
                    Err(_) => frame.clear_prediction(),
                }
                draft.write(&frame)?;
            }
        }
        Ok(out.flush()?)
    }

    pub fn finish(self) -> anyhow::Result<()> {
        if let Self::File(draft) = self { draft.finish() } else { Ok(()) }
    }
}

fn row(out: &mut impl Write, index: usize, atoms: usize, prediction: Option<Prediction>) -> io::Result<()> {
    const GPA: f64 = 160.217_663_4;
    if index == 0 {
        writeln!(out, "frame   atoms       energy (eV)  largest force (eV/Å)  pressure (GPa)")?;
    }
    let Some(Prediction { energy, forces, stress, .. }) = prediction else {
        return writeln!(out, "{index:5} {atoms:7} {:>17}", "failed");
    };
    let force = forces.into_iter().map(norm).fold(0.0, f64::max);
    let pressure = stress.map_or("-".into(), |[xx, yy, zz, ..]| format!("{:.4}", -(xx + yy + zz) / 3.0 * GPA));
    writeln!(out, "{index:5} {atoms:7} {energy:17.6} {force:21.6} {pressure:>15}")
}
