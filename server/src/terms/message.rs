//! From the messages of terms and point charges to checked ones.

use mlipd_atoms::{MAX_COORDINATE, in_range};
use mlipd_physics::coulomb::{self, Coulomb};
use mlipd_physics::d3::{self, D3};
use mlipd_physics::emle::{self, Emle};
use mlipd_physics::terms::{PointCharges, TermError, Terms};
use mlipd_proto::v1;
use mlipd_proto::v1::term::Kind;

use super::Embeddings;

fn invalid(reason: impl Into<String>) -> TermError {
    TermError::Invalid(reason.into())
}

/// A value that only a newer server knows.
fn unknown(field: &str, value: i32) -> TermError {
    invalid(format!("this server does not know the {field} numbered {value}"))
}

/// Adds a term, unless there is one of its kind.
pub(super) fn add(terms: &mut Terms, term: &v1::Term, embeddings: &Embeddings) -> Result<(), TermError> {
    let (name, earlier) = match &term.kind {
        Some(Kind::D3(term)) => ("D3", terms.d3.replace(d3(term)?).is_some()),
        Some(Kind::Coulomb(term)) => ("Coulomb", terms.coulomb.replace(coulomb(term)?).is_some()),
        Some(Kind::Emle(term)) => ("EMLE", terms.emle.replace(emle(term, embeddings)?).is_some()),
        None => {
            return Err(invalid("a term is empty, or of a kind that this server lacks; it has d3, coulomb and emle"));
        }
    };
    if earlier {
        Err(invalid(format!("there are two {name} terms, which would count one energy twice")))
    } else {
        Ok(())
    }
}

fn d3(term: &v1::D3) -> Result<D3, TermError> {
    use v1::d3::Damping;
    let v1::D3 { s6, s8, a1, a2, rs6, rs8, alpha, three_body, s9, .. } = *term;
    let v1::D3 { cutoff, coordination_cutoff, three_body_cutoff, smoothing, .. } = *term;
    let damping = match term.damping.try_into().map_err(|_| unknown("damping", term.damping))? {
        Damping::Unspecified | Damping::Bj => d3::Damping::BeckeJohnson,
        Damping::Zero => d3::Damping::Zero,
    };
    #[rustfmt::skip]
    let settings = d3::Settings {
        functional: term.functional.clone(),
        damping, s6, s8, a1, a2, rs6, rs8, alpha, three_body, s9, cutoff, coordination_cutoff, three_body_cutoff, smoothing,
    };
    D3::new(&settings)
}

fn coulomb(term: &v1::Coulomb) -> Result<Coulomb, TermError> {
    use v1::coulomb::Method;
    let v1::Coulomb { cutoff, alpha, accuracy, mesh_spacing, spline_order, .. } = *term;
    let method = match term.method.try_into().map_err(|_| unknown("Coulomb method", term.method))? {
        Method::Unspecified | Method::Pme => coulomb::Method::Pme,
        Method::Ewald => coulomb::Method::Ewald,
        Method::Dsf => coulomb::Method::Dsf,
        Method::Direct => coulomb::Method::Direct,
    };
    let mesh = match term.mesh_dimensions[..] {
        [] => None,
        [a, b, c] => Some([a, b, c]),
        ref other => return Err(invalid(format!("`mesh_dimensions` has {} values, but needs three", other.len()))),
    };
    Coulomb::new(method, &coulomb::Settings { cutoff, alpha, accuracy, mesh_spacing, mesh, spline_order })
}

fn emle(term: &v1::Emle, embeddings: &Embeddings) -> Result<Emle, TermError> {
    use v1::emle::Method;
    let method = match term.method.try_into().map_err(|_| unknown("EMLE method", term.method))? {
        Method::Unspecified | Method::Electrostatic => emle::Method::Electrostatic,
        Method::Nonpol => emle::Method::Nonpol,
        Method::Mechanical => emle::Method::Mechanical,
        Method::Mm => emle::Method::Mm,
    };
    Ok(Emle { model: embeddings.find(&term.embedding)?, method })
}

pub(super) fn point_charges(
    v1::PointCharges { positions, charges }: v1::PointCharges,
) -> Result<PointCharges, TermError> {
    if positions.len() != 3 * charges.len() {
        let (charges, coordinates) = (charges.len(), positions.len());
        return Err(invalid(format!(
            "there are {charges} point charges and {coordinates} coordinates, not three each"
        )));
    }
    let positions = positions.as_chunks().0.to_vec();
    if let Some(index) = charges.iter().position(|charge| !charge.is_finite()) {
        return Err(invalid(format!("point charge {index} is {}; it must be finite", charges[index])));
    }
    if let Some(index) = positions.iter().position(|position| !in_range(position)) {
        return Err(invalid(format!(
            "point charge {index} is at {:?}; coordinates must be finite and within {MAX_COORDINATE:e} Å of the origin",
            positions[index]
        )));
    }
    Ok(PointCharges { positions, charges })
}
