//! Any bytes as a structure file. What is read must come back the same after it is written, with a prediction too.

#![no_main]

use libfuzzer_sys::fuzz_target;
use mlipd_atoms::Prediction;
use mlipd_files::{Frame, read};

fuzz_target!(|bytes: &[u8]| {
    match read(bytes) {
        Ok(frames) => frames.into_iter().for_each(check),
        Err(error) => assert!(error.to_string().len() < 2000, "the message quotes without bound"),
    }
});

fn check(mut frame: Frame) {
    comes_back(&frame);
    let atoms = frame.structure().atoms();
    let (energies, forces) = (vec![0.1; atoms], vec![[1e-9, -2.0, 3e20]; atoms]);
    frame.set_prediction(&Prediction {
        energy: -0.3,
        energies,
        forces,
        stress: Some([0.5; 6]),
        ..Prediction::default()
    });
    comes_back(&frame);
}

fn comes_back(frame: &Frame) {
    let mut bytes = Vec::new();
    frame.write(&mut bytes).unwrap();
    assert_eq!(read(&bytes).as_deref(), Ok(std::slice::from_ref(frame)), "{}", String::from_utf8_lossy(&bytes));
}
