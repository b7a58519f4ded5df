//! What a worker says is checked, however wrong it is.

use mlipd_atoms::{Cell, DeviceError, NeighbourList, Output, Outputs, Prediction, Structure, System};
use mlipd_worker::Settings;
use serde_json::{Value, json};

fn settings(answer: Value) -> Settings {
    let mut settings = Settings::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/impostor.py"), "ase");
    let description = json!({
        "architecture": "Impostor",
        "heads": ["Default"],
        "precision": "float64",
        "outputs": ["energy", "forces", "stress", "energies", "dipole"],
        "conditions": {},
        "conservative": false,
        "sha256": "00",
    });
    settings.options.extend([("description".into(), description), ("answer".into(), answer)]);
    settings
}

/// The prediction for a lone atom.
fn evaluate(answer: Value, outputs: &[Output]) -> Result<Prediction, DeviceError> {
    let (card, potential) = mlipd_worker::start("impostor", &settings(answer)).unwrap();
    let structure = Structure::new(vec![1], vec![[0.0; 3]], Cell::default()).unwrap();
    let neighbours = NeighbourList::new(&structure, card.reach(), 0).unwrap();
    let system = System { structure, neighbours, head: 0, outputs: Outputs::of(outputs) };
    Ok(potential.evaluate(&[system], 1)?.remove(0))
}

/// An energy, a force and further arrays, with these numbers.
fn results(further: &[(&str, &[usize])], numbers: &[f64]) -> Value {
    let layout = [&[("energy", &[][..]), ("forces", &[1, 3])], further].concat();
    json!([{ "results": [layout] }, numbers])
}

#[test]
fn numbers_go_where_their_names_say() {
    let answer = results(&[("dipole", &[3]), ("energies", &[1])], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 1.0]);
    let Prediction { energy, energies, forces, stress, arrays } = evaluate(answer, &[Output::Dipole]).unwrap();
    assert_eq!((energy, energies, forces, stress), (1.0, vec![1.0], vec![[2.0, 3.0, 4.0]], None));
    assert_eq!(arrays[&Output::Dipole].values, [5.0, 6.0, 7.0]);
}

#[test]
fn results_that_do_not_fit_are_errors() {
    for (answer, outputs, words) in [
        (json!([{ "results": [] }, []]), &[][..], "0 results for 1 structures"),
        (json!([{ "results": [[["energy", []]]] }, [0.0]]), &[], "no `forces`"),
        (results(&[], &[0.0; 3]), &[], "fewer numbers"),
        (results(&[], &[0.0; 5]), &[], "more numbers"),
        (results(&[], &[0.0; 4]), &[Output::Dipole], "no `dipole`"),
        (results(&[], &[0.0; 4]), &[Output::Energies], "no `energies`"),
        (results(&[("stress", &[6])], &[0.0; 10]), &[], "`stress` unasked"),
        (results(&[("energies", &[usize::MAX, 2])], &[0.0; 5]), &[], "`energies` of shape"),
    ] {
        let outcome = evaluate(answer, outputs);
        assert!(matches!(&outcome, Err(DeviceError::Raised(text)) if text.contains(words)), "{words}: {outcome:?}");
    }
}

#[test]
fn energies_that_do_not_sum_to_the_energy_are_never_given() {
    let answer = results(&[("energies", &[1])], &[1.0, 0.0, 0.0, 0.0, 2.0]);
    assert!(evaluate(answer.clone(), &[]).unwrap().energies.is_empty());
    let message = "the model's `energies` sum to 2 eV, but its energy is 1 eV";
    assert_eq!(evaluate(answer, &[Output::Energies]), Err(DeviceError::Raised(message.into())));
}

#[test]
fn what_is_no_message_costs_the_worker() {
    for answer in [json!("a line that was meant for the log"), json!([{ "surprise": 1 }, []])] {
        let outcome = evaluate(answer, &[]);
        assert!(matches!(&outcome, Err(DeviceError::Crashed(text)) if text.contains("cannot be read")), "{outcome:?}");
    }
}

#[test]
fn the_operator_cannot_call_direct_forces_conservative() {
    let settings = Settings { conservative: Some(true), ..settings(Value::Null) };
    let error = mlipd_worker::start("impostor", &settings).err().unwrap();
    assert_eq!(error.to_string(), "`conservative` is true, but the model's forces are not the gradient of its energy");
}
