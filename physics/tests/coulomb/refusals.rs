//! Bad settings, and structures at the edge of what is valid.

use fastrand::Rng;
use mlipd_atoms::vector::scale;
use mlipd_physics::coulomb::{Method, Settings};
use mlipd_physics::terms::{Means, TermError};

use super::case::{Case, SKEWED, SLAB, accuracy, means};
use crate::SPLIT;

fn refusal(case: &Case, method: Method, settings: &Settings) -> String {
    match case.attempt(method, settings, means()) {
        Err(TermError::Invalid(message)) => message,
        other => panic!("{settings:?} gives {other:?}"),
    }
}

#[test]
fn bad_settings_are_named() {
    let (salt, none) = (Case::rock_salt(5.64), Settings::default);
    for bad in [f64::NAN, -1.0, 1e300, f64::INFINITY, 0.0].map(Some) {
        assert!(refusal(&salt, Method::Dsf, &Settings { cutoff: bad, ..none() }).contains("`cutoff` is"));
        assert!(refusal(&salt, Method::Ewald, &Settings { alpha: bad, ..none() }).contains("`alpha` is"));
        assert!(refusal(&salt, Method::Pme, &Settings { accuracy: bad, ..none() }).contains("`accuracy` is"));
        assert!(refusal(&salt, Method::Pme, &Settings { mesh_spacing: bad, ..none() }).contains("`mesh_spacing` is"));
    }
    for (method, settings, expected) in [
        (Method::Pme, Settings { spline_order: Some(2), ..none() }, "from 3 to 12"),
        (Method::Pme, Settings { mesh: Some([8, 0, 8]), ..none() }, "[8, 0, 8]"),
        (Method::Pme, Settings { mesh: Some([8; 3]), mesh_spacing: Some(1.0), ..none() }, "both"),
        (Method::Ewald, Settings { mesh: Some([8; 3]), ..none() }, "\"ewald\" does not read `mesh_dimensions`"),
        (Method::Dsf, accuracy(1e-6), "\"dsf\" does not read `accuracy`"),
        (Method::Direct, Settings { cutoff: Some(9.0), ..none() }, "\"direct\" does not read `cutoff`"),
        (Method::Ewald, Settings { cutoff: Some(5.0), alpha: Some(0.3), ..accuracy(1e-6) }, "reach an accuracy"),
    ] {
        let message = refusal(&salt, method, &settings);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn unfit_structures_are_named() {
    let salt = || Case::rock_salt(5.64);
    for (case, method, expected) in [
        (Case { charges: Vec::new(), ..salt() }, Method::Dsf, "set_initial_charges"),
        (salt().with_charges(|atom, q| if atom == 3 { 1e300 } else { q }), Method::Pme, "atom 3 has the charge 1e300"),
        (salt().with_periodic(SLAB), Method::Direct, "no periodic axis"),
        (salt().with_periodic([false, true, false]), Method::Pme, "wire"),
        (salt().with_periodic(SLAB).with_charges(|_, q| q + 0.125), Method::Ewald, "net charge of 1.0000 e"),
    ] {
        let message = refusal(&case, method, &Settings::default());
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn no_charge_gives_no_energy() {
    for method in [Method::Dsf, Method::Ewald, Method::Pme] {
        for periodic in [[true; 3], SLAB, [false; 3]] {
            let case = Case::rock_salt(5.64).with_periodic(periodic).with_charges(|_, _| 0.0);
            let found = case.run(method, &Settings::default());
            assert!(found.energy == 0.0 && found.forces == [[0.0; 3]; 8]);
        }
    }
}

#[test]
fn cells_of_any_size_are_served() {
    let expected = Case::rock_salt(1.0).run(Method::Ewald, &accuracy(1e-10)).energy;
    for method in SPLIT {
        for side in [1e-3, 1e3, 1e9] {
            let energy = Case::rock_salt(side).run(method, &Settings::default()).energy;
            assert!((energy * side / expected - 1.0).abs() < 1e-6, "{method:?}, {side}");
        }
    }
}

/// A panic or a result that is not finite fails it, and so would a hang or a huge allocation.
#[test]
fn extremes_are_served_or_refused() {
    let (random, means) = (&mut Rng::with_seed(6), Means { nanoseconds: 1e7, bytes: 1e8, ..means() });
    let mut outcomes = [0; 2];
    for _ in 0..3000 {
        let mut pick = |values: &[f64]| values[random.usize(..values.len())];
        let sides = [(); 3].map(|()| pick(&[1e-4, 0.1, 1.0, 1.0, 1.0, 1.0, 30.0, 1e8]));
        let (far, size) = (pick(&[0.0, 0.0, 1e3, 1e8]), pick(&[1e-200, 1.0, 1.0, 1e6]));
        let mut case = Case::crystal(
            [0, 1, 2].map(|axis| scale(SKEWED[axis], sides[axis])),
            &[([0.1; 3], size), ([0.4; 3], -size)],
        );
        case.positions[1][2] += far;
        let mut maybe = |values: &[f64]| (random.u8(..4) == 0).then(|| values[random.usize(..values.len())]);
        let (cutoff, alpha) = (maybe(&[0.01, 6.0, 1e6]), maybe(&[1e-6, 0.4, 100.0]));
        let (accuracy, mesh_spacing) = (maybe(&[0.1, 1e-12]), maybe(&[0.001, 1.0, 1e6]));
        let mesh = maybe(&[1.0, 2.0, 7.0, 65536.0]).map(|size| [size as u32, 3, size as u32]);
        let spline_order = maybe(&[3.0, 12.0]).map(|order| order as u32);
        let (method, settings) = match random.u8(..4) {
            0 => (Method::Dsf, Settings { cutoff, alpha, ..Settings::default() }),
            1 => (Method::Ewald, Settings { cutoff, alpha, accuracy, ..Settings::default() }),
            _ => (Method::Pme, Settings { cutoff, alpha, accuracy, mesh_spacing, mesh, spline_order }),
        };
        case.periodic = [(); 3].map(|()| random.u8(..5) > 0);
        outcomes[usize::from(case.attempt(method, &settings, means).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 500), "{outcomes:?}");
}
