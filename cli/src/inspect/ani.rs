//! An ANI ensemble's layers in words.

use std::io::{self, Write};

use mlipd_atoms::element;
use mlipd_models::ani::{Ani, Gaussians};

pub fn write(out: &mut impl Write, ani: &Ani) -> io::Result<()> {
    let gaussians =
        |set: &Gaussians| format!("{} Gaussians within {} Å", set.etas.len() * set.shifts.len(), set.cutoff);
    let rows = [
        ["ensemble".to_owned(), format!("the mean of {}", ani.members.len())],
        ["radial".to_owned(), gaussians(&ani.radial)],
        [
            "angular".to_owned(),
            format!("{}, times {} functions of the angle", gaussians(&ani.angular), ani.zetas.len() * ani.angles.len()),
        ],
    ];
    let networks = ani.elements.iter().zip(&ani.members[0]).map(|(&number, layers)| {
        let widths: String =
            layers.iter().map(|layer| format!(" > {}", ani.parameters[layer.biases].shape[0])).collect();
        [format!("network {}", element::name(number)), format!("{}{widths}", ani.embedding().size())]
    });
    crate::table::write(out, rows.into_iter().chain(networks))
}
