//! MACE's radial embedding and pair repulsion.

use super::module::Module;
use crate::Result;
use crate::checkpoint::Value;
use crate::program::{Basis, Envelope, Graph, RadialBasis, Transform, Zbl};

/// The basis, and the distance at which its envelope ends.
pub(super) fn embedding(graph: &mut Graph, value: &Value, elements: &[u32]) -> Result<(RadialBasis, f64)> {
    let module = Module::open(value, "mace", &["RadialEmbeddingBlock"])?;
    let module = module.knowing(&["bessel_fn", "cutoff_fn", "distance_transform", "apply_cutoff"])?;
    let cutoff = Module::open(&module.field("cutoff_fn")?, "mace", &["PolynomialCutoff"])?.knowing(&["p", "r_max"])?;
    let (transform, radii) =
        module.get("distance_transform").map(|value| transform(&value, elements)).transpose()?.unzip();
    let basis = RadialBasis {
        transform,
        radii: radii.unwrap_or_default(),
        basis: basis(graph, &module.field("bessel_fn")?)?,
        envelope: Envelope::Polynomial { power: cutoff.field("p")?.count()? as f64 },
        envelope_last: !module.flag("apply_cutoff", true)?,
    };
    Ok((basis, cutoff.number("r_max")?))
}

fn basis(graph: &mut Graph, value: &Value) -> Result<Basis> {
    let module = Module::open(value, "mace", &["BesselBasis", "GaussianBasis", "ChebychevBasis"])?;
    Ok(match module.class {
        "BesselBasis" => {
            let module = module.knowing(&["bessel_weights", "r_max", "prefactor"])?;
            let frequencies = graph.add_row(module.field("bessel_weights")?.tensor()?);
            Basis::Bessel { frequencies, prefactor: module.number("prefactor")? }
        }
        "GaussianBasis" => {
            let module = module.knowing(&["gaussian_weights"])?;
            let centres = graph.add_row(module.field("gaussian_weights")?.tensor()?);
            Basis::Gaussian { centres, exponent: module.number("coeff")? }
        }
        _ => {
            let module = module.knowing(&["n"])?;
            let orders = module.field("n")?.numbers()?;
            if orders.iter().zip(1..).any(|(&order, expected)| order != f64::from(expected)) {
                return Err(module.unsupported("orders other than 1, 2, 3 and so on"));
            }
            Basis::Chebyshev { count: orders.len() }
        }
    })
}

fn transform(value: &Value, elements: &[u32]) -> Result<(Transform, Vec<f64>)> {
    let module = Module::open(value, "mace", &["AgnesiTransform", "SoftTransform"])?;
    let (transform, known): (_, &[&str]) = match module.class {
        "AgnesiTransform" => (
            Transform::Agnesi { a: module.number("a")?, p: module.number("p")?, q: module.number("q")? },
            &["a", "p", "q"],
        ),
        _ if module.get("alpha").is_some() => (Transform::Soft { steepness: module.number("alpha")? }, &["alpha"]),
        _ => (Transform::SoftShift { a: module.number("a")?, b: module.number("b")? }, &["a", "b"]),
    };
    Ok((transform, radii(&module.knowing(&[known, &["covalent_radii"]].concat())?, elements)?))
}

pub(super) fn repulsion(value: &Value, elements: &[u32]) -> Result<Zbl> {
    // Older files also carry `r_max` and `cutoff`, which no release reads.
    let known = ["c", "p", "covalent_radii", "a_exp", "a_prefactor", "r_max", "cutoff"];
    let module = Module::open(value, "mace", &["ZBLBasis"])?.knowing(&known)?;
    let &[a, b, c, d] = &module.field("c")?.numbers()?[..] else {
        return Err(module.malformed("needs four coefficients"));
    };
    // The decay rates, e²/4πε₀ and the Bohr radius are in MACE's code, at this precision, and not in the file.
    Ok(Zbl {
        coulomb: 14.3996,
        screening: [(a, 3.2), (b, 0.9423), (c, 0.4028), (d, 0.2016)],
        length: module.number("a_prefactor")? * 0.529,
        exponent: module.number("a_exp")?,
        envelope_power: module.number("p")?,
        radii: radii(&module, elements)?,
    })
}

fn radii(module: &Module, elements: &[u32]) -> Result<Vec<f64>> {
    let table = module.field("covalent_radii")?.numbers()?;
    let radii: Option<_> = elements.iter().map(|&number| table.get(number as usize).copied()).collect();
    radii.ok_or_else(|| module.malformed("lacks an element's covalent radius"))
}
