//! NeuroChem files as people save them, as they get damaged, and with what mlipd does not run.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use bzip2::Compression;
use bzip2::read::{BzDecoder, BzEncoder};
use fastrand::Rng;
use mlipd_models::ani::{self, Ani};
use mlipd_models::program::Values;
use tempfile::TempDir;

const INFO: &str = "tiny.info";
const CONSTANTS: &str = "tiny/constants.params";
const ENERGIES: &str = "tiny/energies.dat";
const NETWORK: &str = "tiny/member1/networks/ANN-H.nnf";
const WEIGHTS: &str = "tiny/member1/networks/H1.wparam";
const FILES: [&str; 5] = [INFO, CONSTANTS, ENERGIES, NETWORK, WEIGHTS];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/ani")
}

fn tiny(member: Option<usize>) -> (Ani, String) {
    ani::read(&fixtures().join(INFO), member).unwrap()
}

fn original(file: &str) -> Vec<u8> {
    fs::read(fixtures().join(file)).unwrap()
}

/// The text of a file, unpacked if it is the network.
fn text(file: &str) -> String {
    let (bytes, mut text) = (original(file), String::new());
    match bytes.windows(3).position(|start| start == b"BZh") {
        Some(start) => BzDecoder::new(&bytes[start..]).read_to_string(&mut text),
        None => bytes.as_slice().read_to_string(&mut text),
    }
    .unwrap();
    text
}

/// A copy of the tiny ensemble.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        fn copy(from: &Path, to: &Path) {
            fs::create_dir_all(to).unwrap();
            for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
                let (from, to) = (entry.path(), to.join(entry.file_name()));
                if from.is_dir() { copy(&from, &to) } else { fs::write(to, fs::read(from).unwrap()).unwrap() }
            }
        }
        let folder = TempDir::new().unwrap();
        copy(&fixtures(), folder.path());
        Self(folder)
    }

    fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    fn read(&self) -> Result<(Ani, String), String> {
        ani::read(&self.path(INFO), None).map_err(|error| error.to_string())
    }

    /// Reads it while one file has other contents.
    fn with(&self, file: &str, bytes: &[u8]) -> Result<(Ani, String), String> {
        fs::write(self.path(file), bytes).unwrap();
        let read = self.read();
        fs::write(self.path(file), original(file)).unwrap();
        read
    }

    fn with_text(&self, file: &str, text: &[u8]) -> Result<(Ani, String), String> {
        if file != NETWORK {
            return self.with(file, text);
        }
        let mut bytes = format!("{}=\n", text.len()).into_bytes();
        BzEncoder::new(text, Compression::fast()).read_to_end(&mut bytes).unwrap();
        self.with(file, &bytes)
    }
}

#[track_caller]
fn assert_refused(read: Result<(Ani, String), String>, file: &str, cause: &str) {
    let error = read.map(|_| ()).expect_err(cause);
    assert!(error.contains(file) && error.contains(cause), "{error}");
}

#[test]
fn the_checksum_follows_the_contents_and_the_member() {
    let [(all, sum), (_, first), (one, second)] = [None, Some(0), Some(1)].map(tiny);
    assert_eq!((all.elements.as_slice(), all.members.len(), one.members.len()), ([8, 1, 14, 6].as_slice(), 2, 1));
    assert!(sum.len() == 64 && sum != first && sum != second && first != second);
    let (folder, mut weights) = (Folder::new(), original(WEIGHTS));
    assert_eq!(folder.read().unwrap().1, sum);
    weights[0] ^= 1;
    assert_ne!(folder.with(WEIGHTS, &weights).unwrap().1, sum);
    let error = ani::read(&fixtures().join(INFO), Some(2)).unwrap_err().to_string();
    assert!(error.contains("members 0 to 1") && error.contains("tiny.info has no member 2"), "{error}");
}

#[test]
fn text_files_may_be_saved_in_any_usual_way() {
    let (folder, expected) = (Folder::new(), format!("{:?}", tiny(None).0));
    for file in [INFO, CONSTANTS, ENERGIES] {
        let text = text(file);
        let ends = ["\r\n", "\r", " \t\n", "\n\n"].map(|end| text.replace('\n', end));
        for variant in ends.into_iter().chain([format!("\u{feff}{text}"), text.trim_end().to_owned()]) {
            assert!(format!("{:?}", folder.with(file, variant.as_bytes()).unwrap().0) == expected, "{variant:?}");
            assert_eq!(ani::is_info(variant.as_bytes()), file == INFO);
        }
    }
    for other in [&b""[..], b"PK\x03\x04a.params\n", b"3\nwater.params\n", &original(NETWORK)] {
        assert!(!ani::is_info(other));
    }
}

#[test]
fn a_file_that_is_something_else_is_named() {
    let folder = Folder::new();
    for file in FILES {
        assert_refused(folder.with(file, b"version https://git-lfs.github.com/spec/v1\n"), file, "Git LFS");
        assert_refused(folder.with(file, b"\n<!DOCTYPE html>"), file, "HTML");
        assert_refused(folder.with(file, b""), file, "");
        let path = folder.path(file);
        fs::File::create(&path).unwrap().set_len(1 << 36).unwrap();
        assert_refused(folder.read(), file, "too long");
        fs::remove_file(&path).unwrap();
        assert_refused(folder.read(), file, "missing");
        assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
        assert_refused(folder.read(), file, "not a regular file");
        fs::remove_file(&path).unwrap();
        fs::write(path, original(file)).unwrap();
    }
    for file in [NETWORK, WEIGHTS] {
        let bytes = original(file);
        (0..bytes.len()).step_by(7).for_each(|end| assert_refused(folder.with(file, &bytes[..end]), file, "truncated"));
    }
    assert_refused(folder.with(WEIGHTS, &vec![0xff; original(WEIGHTS).len()]), WEIGHTS, "not finite");
    assert_refused(folder.with(INFO, b"\xff\xfet\0"), INFO, "not UTF-8");
    assert_refused(folder.with_text(NETWORK, &vec![b' '; 1 << 24]), NETWORK, "unpacks to more than");
}

#[test]
fn what_is_wrong_or_unknown_is_refused_by_name() {
    let folder = Folder::new();
    for (file, from, to, cause) in [
        (INFO, "\n2", "\n0", "members is 0"),
        (INFO, "\n2", "\ntwo", "\"two\""),
        (INFO, "\n2", "", "3 lines"),
        (CONSTANTS, "Rcr", "RP = 1\nRcr", "RP = \"1\""),
        (CONSTANTS, "Rcr", "Envelope = 1\nRcr", "\"Envelope\""),
        (CONSTANTS, "Rcr", "Rca", "twice"),
        (CONSTANTS, "3.3", "7", "Rca is 7"),
        (CONSTANTS, "2.3", "nan", "Zeta is NaN"),
        (CONSTANTS, "Si", "Xx", "\"Xx\""),
        (CONSTANTS, "Si", "O", "twice"),
        (ENERGIES, "H,1", "H,2", "does not agree"),
        (ENERGIES, "H,1=-0.6", "", "no self energy for H"),
        (ENERGIES, "-0.6", "inf", "not finite"),
        (NETWORK, "activation=9", "activation=5", "Gaussian"),
        (NETWORK, "activation=9", "activation=3", "activation 3"),
        (NETWORK, "activation=9", "activation=6", "hidden layer"),
        (NETWORK, "activation=6", "activation=9", "last layer"),
        (NETWORK, "btchnorm=0", "btchnorm=1", "batch normalisation"),
        (NETWORK, "btchnorm=0", "residual=1", "\"residual\""),
        (NETWORK, "layer", "filter", "\"filter\""),
        (NETWORK, "atom_net H", "atom_net C", "not the network for H"),
        (NETWORK, "inputsize=264", "inputsize=384", "describes 264"),
        (NETWORK, "nodes=7", "nodes=9999999999999", "outputs of a layer"),
        (NETWORK, "[126]", "[125]", "lists 125 weights"),
        (NETWORK, "FILE:H1", "FILE:../H1", "beside it"),
    ] {
        assert_refused(folder.with_text(file, text(file).replacen(from, to, 1).as_bytes()), file, cause);
    }
    assert_refused(folder.with_text(INFO, text(INFO).replace('2', "3").as_bytes()), "member2", "missing");
}

#[test]
fn random_damage_never_panics() {
    let (folder, mut random) = (Folder::new(), Rng::with_seed(0));
    for file in [INFO, CONSTANTS, ENERGIES, NETWORK].repeat(150) {
        let mut bytes = text(file).into_bytes();
        let at = random.usize(..bytes.len());
        let piece = random.choice(["", "0", "99", "-", "=", ";", ",", "[", "]", "$", "\n", "é", "e9"]).unwrap();
        bytes.splice(at..bytes.len().min(at + random.usize(..3)), piece.bytes());
        if let Ok((ani, _)) = folder.with_text(file, &bytes) {
            ani.check().unwrap();
        }
    }
}

#[test]
fn the_check_covers_every_field() {
    type Change = fn(&mut Ani);
    let changes: [(Change, &str); 20] = [
        (|ani| ani.elements.clear(), "no elements"),
        (|ani| ani.elements[0] = u32::MAX, "not an element"),
        (|ani| ani.radial.cutoff = f64::NAN, "Rcr"),
        (|ani| ani.radial.etas[0] = -1.0, "EtaR"),
        (|ani| ani.angular.shifts.clear(), "ShfA"),
        (|ani| ani.zetas[0] = 0.5, "Zeta"),
        (|ani| (ani.zetas, ani.angles) = (vec![1.0; 64], vec![1.0; 64]), "components"),
        (|ani| ani.angles.push(1.0), "344 inputs"),
        (|ani| ani.self_energies.truncate(3), "3 self energies"),
        (|ani| ani.self_energies[0] = f64::INFINITY, "self energy"),
        (|ani| ani.members.clear(), "members"),
        (|ani| ani.members[1].truncate(3), "3 networks"),
        (|ani| ani.members[0][1].truncate(2), "18 outputs"),
        (|ani| ani.members[0][0][0].biases = usize::MAX, "no parameter"),
        (|ani| ani.members[1] = ani.members[0].clone(), "to several"),
        (|ani| ani.parameters[0].shape.push(1), "not a matrix"),
        (|ani| [0, 1].into_iter().for_each(|index| ani.parameters[index].shape[0] = usize::MAX), "outputs"),
        (|ani| ani.parameters[0].name = ani.parameters[1].name.clone(), "twice"),
        (|ani| ani.parameters[1].values = Values::Float32(vec![]), "fewer values"),
        (|ani| ani.parameters[1].values = Values::Float64(vec![1e300; 5]), "not finite"),
    ];
    for (change, cause) in changes {
        let (mut ani, _) = tiny(None);
        change(&mut ani);
        let error = ani.check().expect_err(cause);
        assert!(error.contains(cause), "{error}");
    }
}
