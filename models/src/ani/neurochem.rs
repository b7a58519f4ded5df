//! From a NeuroChem `.info` file, and the files that it names, to an [`Ani`].

use std::path::Path;

use mlipd_atoms::element;

use super::check::{MAX_MEMBERS, count};
use super::files::{Fault, Files};
use super::text::{Entries, lines, number, quoted};
use super::{Ani, Gaussians, Layer, network};
use crate::program::{Parameter, Values};
use crate::{ImportError, Result};

/// Whether a file that starts so is a `.info` file, whose first line names a `.params` file.
pub fn is_info(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(&start[..start.len().min(512)]);
    let first = lines(text.trim_start_matches('\u{feff}')).next();
    first.is_some_and(|line| line.ends_with(".params") && !line.contains(char::is_control))
}

/// Reads the whole ensemble, or one `member` counted from 0, and [checks](Ani::check) it.
///
/// It also returns a SHA-256, in hexadecimal, over the contents of the files that it has read.
pub fn read(info: &Path, member: Option<usize>) -> Result<(Ani, String), ImportError> {
    let (mut files, folder) = (Files::default(), info.parent().unwrap_or(Path::new("")));
    let ([constants, energies, prefix], members) = files.text(info, listing)?;
    let chosen = match member {
        None => 0..members,
        Some(member) if member < members => member..member + 1,
        Some(member) => {
            let (info, last) = (info.display(), members - 1);
            let what = format!("an ensemble with the members 0 to {last}, so {info} has no member {member}");
            return Err(ImportError::NotACheckpoint(what));
        }
    };
    let mut ani = files.text(&folder.join(constants), descriptor)?;
    ani.self_energies = files.text(&folder.join(energies), |text| self_energies(text, &ani.elements))?;
    let size = ani.descriptor_size();
    for member in chosen {
        let (folder, mut networks) = (folder.join(format!("{prefix}{member}")).join("networks"), Vec::new());
        for symbol in ani.elements.iter().map(|&number| element::name(number)) {
            let path = folder.join(format!("ANN-{symbol}.nnf"));
            let mut layers = Vec::new();
            for listed in files.small(&path, |bytes| network::layers(bytes, &symbol, size))? {
                let mut add = |role: &str, file: &str, shape: Vec<usize>| {
                    let values = Values::Float32(files.numbers(&folder.join(file), shape.iter().product())?);
                    let name = format!("members.{member}.{symbol}.{}.{role}", layers.len());
                    ani.parameters.push(Parameter { name, shape, values });
                    Ok(ani.parameters.len() - 1)
                };
                let weights = add("weight", &listed.weights, vec![listed.outputs, listed.inputs])?;
                let biases = add("bias", &listed.biases, vec![listed.outputs])?;
                layers.push(Layer { weights, biases });
            }
            networks.push(layers);
        }
        ani.members.push(networks);
    }
    ani.check().map_err(|problem| Fault::from(problem).at(info))?;
    Ok((ani, files.sha256()))
}

/// The `.params` file, the self energies' file and the prefix of the members' folders; and the number of members.
fn listing(text: &str) -> Result<([String; 3], usize), Fault> {
    let lines: Vec<_> = lines(text).collect();
    let [constants, energies, prefix, members] = lines[..] else {
        let expected = "the .params file, the self energies, the members' prefix and their number";
        return Err(format!("it has {} lines, not these four: {expected}", lines.len()).into());
    };
    let members = number("the number of members", members)?;
    count("members", members, 1..=MAX_MEMBERS)?;
    Ok(([constants, energies, prefix].map(str::to_owned), members))
}

/// A model with the elements and constants of a `.params` file, and nothing else yet.
fn descriptor(text: &str) -> Result<Ani, Fault> {
    let mut entries = Entries::new(lines(text))?;
    for (key, usual) in [("DESC", "ANI_NORMAL"), ("TM", "1"), ("CG", "0"), ("RP", "0"), ("AC", "0")] {
        entries.expect(key, usual, "this variant of ANI")?;
    }
    let mut gaussians = |[cutoff, etas, shifts]: [&str; 3]| -> Result<_, String> {
        Ok(Gaussians {
            cutoff: entries.number(cutoff)?,
            etas: entries.numbers(etas)?,
            shifts: entries.numbers(shifts)?,
        })
    };
    let known = |symbol| element::number(symbol).ok_or_else(|| format!("{} in Atyp is no element", quoted(symbol)));
    let ani = Ani {
        radial: gaussians(["Rcr", "EtaR", "ShfR"])?,
        angular: gaussians(["Rca", "EtaA", "ShfA"])?,
        zetas: entries.numbers("Zeta")?,
        angles: entries.numbers("ShfZ")?,
        elements: entries.list("Atyp")?.map(known).collect::<Result<_, _>>()?,
        self_energies: Vec::new(),
        members: Vec::new(),
        parameters: Vec::new(),
    };
    entries.finish(&[])?;
    ani.check_descriptor()?;
    Ok(ani)
}

/// From lines of `symbol,index=hartree`. TorchANI goes by the index alone, so the symbol must agree with it.
fn self_energies(text: &str, elements: &[u32]) -> Result<Vec<f64>, Fault> {
    let mut energies = vec![None; elements.len()];
    for line in lines(text) {
        let parts = line.split_once('=').and_then(|(key, value)| Some((key.split_once(',')?, value)));
        let ((symbol, index), value) = parts.ok_or_else(|| format!("{} is not symbol,index=energy", quoted(line)))?;
        let index: usize = number("an element's index", index)?;
        if index >= elements.len() || element::number(symbol.trim()) != Some(elements[index]) {
            return Err(format!("{} does not agree with Atyp in the .params file", quoted(line)).into());
        }
        let energy: f64 = number("a self energy", value)?;
        if energies[index].replace(energy).is_some() || !energy.is_finite() {
            return Err(format!("{} repeats an element, or is not finite", quoted(line)).into());
        }
    }
    let missing = |number| format!("it has no self energy for {}", element::name(number)).into();
    energies.into_iter().zip(elements).map(|(energy, &number)| energy.ok_or_else(|| missing(number))).collect()
}
