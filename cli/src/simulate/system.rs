//! Between a file's frame and a simulation, with ASE's names and units for the columns.

use anyhow::{Context, bail, ensure};
use mlipd_dynamics::{FEMTOSECOND, standard_mass};
use mlipd_files::Frame;
use mlipd_proto::v1::simulation::Task;
use mlipd_proto::{triples, v1};

use crate::target;

/// Other programs' ways to hold atoms still.
const CONSTRAINTS: [&str; 6] = ["constraint", "constraints", "selective_dynamics", "fixed", "frozen", "fix"];

/// In units that no convention settles.
const VELOCITIES: [&str; 6] = ["velocities", "velocity", "velo", "vel", "v", "momentum"];

/// What ASE would take for the results at the new positions.
const RESULTS: [&str; 12] = [
    "energy",
    "free_energy",
    "stress",
    "virial",
    "dipole",
    "magmom",
    "forces",
    "force",
    "energies",
    "stresses",
    "charges",
    "magmoms",
];

/// As the frame spells it.
fn label<'a>(frame: &'a Frame, names: &[&str]) -> Option<&'a str> {
    frame.labels().find(|label| names.iter().any(|name| label.eq_ignore_ascii_case(name)))
}

/// `width` for each atom, or none.
fn numbers(frame: &Frame, name: &str, width: usize) -> anyhow::Result<Vec<f64>> {
    let values =
        Some(frame.numbers(name).unwrap_or_default()).filter(|values| !values.iter().any(|value| value.is_nan()));
    let values = values.filter(|values| [0, width * frame.structure().atoms()].contains(&values.len()));
    values.with_context(|| format!("the column {name} needs {width} number(s) for each atom"))
}

fn masses(frame: &Frame) -> anyhow::Result<Vec<f64>> {
    let standard = frame.structure().numbers().iter().map(|&number| standard_mass(number).unwrap_or(f64::NAN));
    Ok(Some(numbers(frame, "masses", 1)?).filter(|given| !given.is_empty()).unwrap_or_else(|| standard.collect()))
}

fn fixed(frame: &Frame) -> anyhow::Result<Vec<bool>> {
    if let Some(name) = label(frame, &CONSTRAINTS) {
        let which = frame.info(name).map(|value| format!(" ({value:.60})")).unwrap_or_default();
        bail!(
            "it has the constraint {name:?}{which}, but atoms can only be held along x, y and z, as by the column move_mask"
        );
    }
    let atoms = frame.structure().atoms();
    match frame.flags("move_mask").into_iter().flatten().map(|moves| Some(!moves?)).collect::<Option<Vec<_>>>() {
        Some(flags) if flags.len() == atoms => Ok(flags.into_iter().flat_map(|flag| [flag; 3]).collect()),
        Some(flags) if [0, 3 * atoms].contains(&flags.len()) => Ok(flags),
        _ => bail!("the column move_mask needs one or three of T and F for each atom"),
    }
}

/// The system of that index. What is not set here is as in `settings`.
pub fn simulation(frame: &Frame, index: usize, settings: &v1::Simulation) -> anyhow::Result<v1::Simulation> {
    let mut message = v1::Simulation { fixed: fixed(frame)?, ..settings.clone() };
    message.request.get_or_insert_default().structure = Some(target::message(frame));
    if let Some(Task::Dynamics(dynamics)) = &mut message.task {
        (dynamics.stream, message.masses) = (index as u64, numbers(frame, "masses", 1)?);
        if let Some(name) = label(frame, &["mass"]).filter(|name| frame.numbers(name).is_some()) {
            ensure!(!message.masses.is_empty(), "its column {name:?} would not be used; name it masses, or remove it");
        }
        let momenta = numbers(frame, "momenta", 3)?;
        if momenta.iter().any(|&momentum| momentum != 0.0) {
            let each = momenta.chunks(3).zip(masses(frame)?);
            message.velocities = each.flat_map(|(p, mass)| p.iter().map(move |p| p / mass * FEMTOSECOND)).collect();
        } else if let Some(name) = label(frame, &VELOCITIES).filter(|name| frame.numbers(name).is_some()) {
            ensure!(
                dynamics.initial_temperature.is_some(),
                "the units of its column {name:?} are not known; give ASE's column momenta, or --initial-temperature"
            );
        }
    }
    Ok(message)
}

/// The frame without what an earlier run has said of it.
pub fn unmarked(frame: &Frame) -> Frame {
    let mut frame = frame.clone();
    for key in ["step", "time_fs", "temperature", "converged", "error"] {
        frame.set_info(&format!("mlipd_{key}"), None);
    }
    frame
}

/// The frame after some steps.
pub fn moved(first: &Frame, state: &v1::Frame) -> anyhow::Result<Frame> {
    let (mut frame, response) = (unmarked(first), state.response.as_ref().context("the server's frame is empty")?);
    let cell = triples("cell", &state.cell)?.try_into().ok().context("the server's frame has no cell")?;
    frame.move_to(triples("positions", &state.positions)?, cell)?;
    frame.clear_prediction();
    for name in first.labels() {
        let is_among = |names: &[&str]| names.iter().any(|old| name.eq_ignore_ascii_case(old));
        if is_among(&RESULTS) {
            frame.set_info(name, None);
        }
        // ASE takes the column `charge` for `charges`, where the key is the total.
        if is_among(&RESULTS) || name == "charge" || (state.motion.is_some() && is_among(&VELOCITIES)) {
            frame.set_column(name, &[]);
        }
    }
    frame.set_numbers("energy", &[response.energy]);
    frame.set_column("forces", &response.forces);
    if let [xx, yy, zz, yz, xz, xy] = response.stress[..] {
        frame.set_numbers("stress", &[xx, xy, xz, xy, yy, yz, xz, yz, zz]);
    }
    frame.set_info("mlipd_step", Some(&state.step.to_string()));
    if let Some(motion) = &state.motion {
        let each = motion.velocities.chunks(3).zip(masses(first)?);
        let momenta: Vec<_> = each.flat_map(|(v, mass)| v.iter().map(move |v| v / FEMTOSECOND * mass)).collect();
        frame.set_column(label(first, &["momenta"]).unwrap_or("momenta"), &momenta);
        frame.set_numbers("mlipd_time_fs", &[motion.time_fs]);
        frame.set_numbers("mlipd_temperature", &[motion.temperature]);
    }
    Ok(frame)
}
