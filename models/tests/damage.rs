//! A damaged checkpoint gives an error or a checked program, and never a panic.

use std::io::{Cursor, Read, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

/// Each with the number of damaged copies to try.
const CHECKPOINTS: [(&[u8], usize); 8] = [
    (include_bytes!("../../tests/fixtures/mace/heads.model"), 1500),
    (include_bytes!("../../tests/fixtures/sevennet/modes.pth"), 1500),
    (include_bytes!("../../tests/fixtures/mace/omol-like.model"), 200),
    (include_bytes!("../../tests/fixtures/mace/options.model"), 200),
    (include_bytes!("../../tests/fixtures/mace/formats/non-linear_compiled.model"), 200),
    (include_bytes!("../../tests/fixtures/mace/formats/cueq-fused-mliap_lammps.pt"), 200),
    (include_bytes!("../../tests/fixtures/mace/formats/cueq-omol.model"), 200),
    (include_bytes!("../../tests/fixtures/sevennet/formats/cuequivariance.pth"), 200),
];

fn unpack(bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).unwrap();
    let names: Vec<String> = archive.file_names().map(|name| name.unwrap().to_string()).collect();
    let read = |name: String| {
        let mut content = Vec::new();
        archive.by_name(&name).unwrap().read_to_end(&mut content).unwrap();
        (name, content)
    };
    names.into_iter().map(read).collect()
}

fn pack(members: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in members {
        writer.start_file(name, SimpleFileOptions::default().compression_method(CompressionMethod::Stored)).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

#[test]
fn every_truncation_is_refused() {
    for (checkpoint, _) in CHECKPOINTS {
        assert!(mlipd_models::import(checkpoint).is_ok());
        assert!((0..checkpoint.len()).step_by(997).all(|end| mlipd_models::import(&checkpoint[..end]).is_err()));
    }
}

#[test]
fn changed_bytes_behind_a_valid_checksum() {
    let mut random = fastrand::Rng::with_seed(2);
    for (checkpoint, rounds) in CHECKPOINTS {
        let members = unpack(checkpoint);
        let pickle = members.iter().position(|(name, _)| name.ends_with("data.pkl")).unwrap();
        let mut refused = 0;
        for round in 0..rounds {
            let mut members = members.clone();
            let chosen = if round % 4 == 0 { random.usize(..members.len()) } else { pickle };
            let content = &mut members[chosen].1;
            for _ in 0..if content.is_empty() { 0 } else { random.usize(1..4) } {
                let at = random.usize(..content.len());
                content[at] = [0, 1, 0xff, content[at].wrapping_add(1), random.u8(..)][random.usize(..5)];
            }
            refused += usize::from(mlipd_models::import(&pack(&members)).is_err());
        }
        assert!((rounds / 15..rounds).contains(&refused), "{refused}");
    }
}
