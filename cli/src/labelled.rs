//! Files of labelled structures: the options that say how to read them, and the talk about what they hold.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use mlipd_training::Console;
use mlipd_training::data::{Keys, Reader, Reading, Sample, Units};

use crate::input::Input;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Labels")]
#[group(id = "labels")]
pub struct Options {
    /// The key of the energy [default: a usual one, such as energy or REF_energy]
    #[arg(long, value_name = "KEY")]
    energy_key: Option<String>,
    /// The column of the forces [default: a usual one]
    #[arg(long, value_name = "KEY")]
    forces_key: Option<String>,
    /// The key of the stress [default: a usual one, or a virial's]
    #[arg(long, value_name = "KEY")]
    stress_key: Option<String>,
    /// The key of the virial, which is minus the stress times the volume
    #[arg(long, value_name = "KEY", conflicts_with = "stress_key")]
    virial_key: Option<String>,
    /// eV, meV, kcal/mol, kJ/mol, hartree or rydberg [default: eV]
    #[arg(long, value_name = "UNIT")]
    energy_unit: Option<String>,
    /// angstrom, bohr or nm [default: angstrom]
    #[arg(long, value_name = "UNIT")]
    length_unit: Option<String>,
    /// Such as hartree/bohr, with a minus sign for gradients [default: the energy over the length]
    #[arg(long, value_name = "UNIT", allow_hyphen_values = true)]
    forces_unit: Option<String>,
    /// GPa, kbar or such as eV/A^3, with a minus sign if compression is positive [default: the energy over the volume]
    #[arg(long, value_name = "UNIT", allow_hyphen_values = true)]
    stress_unit: Option<String>,
}

impl Options {
    pub fn reading(self) -> Reading {
        let Self { energy_key, forces_key, stress_key, virial_key, energy_unit, length_unit, forces_unit, stress_unit } =
            self;
        Reading {
            keys: Keys { energy: energy_key, forces: forces_key, stress: stress_key, virial: virial_key },
            units: Units { energy: energy_unit, length: length_unit, forces: forces_unit, stress: stress_unit },
            ..Reading::default()
        }
    }
}

/// Hours of work should not end because nobody reads standard error any more.
pub fn tell(text: &str) {
    drop(writeln!(io::stderr(), "{text}"));
}

/// Standard error, with a record for the report.
#[derive(Default)]
pub struct Terminal {
    pub notes: Vec<String>,
}

impl Console for Terminal {
    fn say(&mut self, text: &str) {
        let text = text.replace(char::is_control, " ");
        tell(&text);
        self.notes.push(text);
    }

    fn warn(&mut self, text: &str) {
        self.say(&format!("warning: {text}"));
    }

    fn choose(&mut self, question: &str, answers: &[&str]) -> Option<usize> {
        if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
            return None;
        }
        eprintln!("{}", question.escape_debug());
        answers.iter().zip(1..).for_each(|(answer, number)| eprintln!("  {number}  {}", answer.escape_debug()));
        eprint!("Its number: ");
        let line = io::stdin().lines().next()?.ok()?;
        (0..answers.len()).find(|&index| [answers[index], &(index + 1).to_string()].contains(&line.trim()))
    }
}

/// The labelled frames of each of some lists of files.
pub fn read<const N: usize>(
    lists: [&[PathBuf]; N],
    reading: &Reading,
    terminal: &mut Terminal,
) -> anyhow::Result<[Vec<Sample>; N]> {
    reading.units.check().map_err(anyhow::Error::msg)?;
    let mut all = [const { Vec::new() }; N];
    for (list, path) in lists.iter().enumerate().flat_map(|(list, paths)| paths.iter().map(move |path| (list, path))) {
        let mut reader = Reader::new(path.display().to_string(), reading);
        for frame in Input::open(path)? {
            reader.push(&frame?)?;
        }
        all[list].extend(reader.finish(terminal)?);
    }
    reading.check_found(all.iter().flatten())?;
    Ok(all)
}
