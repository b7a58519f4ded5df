//! Reading and writing extended XYZ.

use mlipd_atoms::Prediction;
use mlipd_files::{Frame, read};

const LABELLED: &str = r#"2
Lattice="4 0 0 0.5 5 0 0 0 6" Properties=species:S:1:pos:R:3:forces:R:3 energy=-1.50 note="a \"b\" = Å" flag pbc="T T F"
Na 0 0 0 0.10 0.20 0.30
Cl 1.5 2 2.5 -0.1 -0.2 -0.3
"#;

fn written(frame: &Frame) -> String {
    let mut out = Vec::new();
    frame.write(&mut out).unwrap();
    String::from_utf8(out).unwrap()
}

fn only(text: impl AsRef<[u8]>) -> Frame {
    let [frame] = read(text.as_ref()).unwrap().try_into().unwrap();
    frame
}

#[test]
fn a_frame_gives_its_structure_and_labels() {
    let frame = only(LABELLED);
    assert_eq!(frame.structure().numbers(), [11, 17]);
    assert_eq!(frame.structure().positions()[1], [1.5, 2.0, 2.5]);
    assert_eq!(frame.structure().cell().vectors()[1], [0.5, 5.0, 0.0]);
    assert_eq!(frame.structure().cell().periodic(), [true, true, false]);
    assert_eq!(frame.info("note"), Some("a \"b\" = Å"));
    assert_eq!(only(written(&frame)), frame);
}

#[test]
fn a_prediction_replaces_an_earlier_one_and_leaves_the_labels() {
    let mut frame = only(LABELLED);
    let mut prediction = Prediction {
        energy: 1.0,
        energies: vec![0.5; 2],
        forces: vec![[1.0; 3]; 2],
        stress: Some([0.0; 6]),
        ..Prediction::default()
    };
    frame.set_prediction(&prediction);
    let mut frame = only(written(&frame));
    (prediction.energy, prediction.stress) = (0.1 + 0.2, None);
    frame.set_prediction(&prediction);
    let text = written(&frame);
    assert!(text.contains(" energy=-1.50 ") && text.contains(" 0.10 0.20 0.30 1.0 1.0 1.0 0.5\n"), "{text}");
    assert!(text.contains("mlipd_energy=0.30000000000000004") && !text.contains("mlipd_stress"));
    assert_eq!(text.matches("mlipd_forces").count(), 1);
}

#[test]
fn other_spellings_give_the_same_structure() {
    let utf16: Vec<u8> = format!("\u{feff}{LABELLED}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = LABELLED.chars().map(|c| c as u8).collect();
    let texts = [
        format!("\u{feff}{LABELLED}"),
        format!("\n{LABELLED}\n \n"),
        LABELLED.replace('\n', "\r\n"),
        LABELLED.replace('\n', "\r"),
        LABELLED.replace('\n', "\r\r\n"),
        LABELLED.replace("Cl 1.5", &format!("Cl 0.{}15+100", "0".repeat(99))),
        LABELLED.replace(' ', "\t"),
        LABELLED.replace("Lattice=\"4 0 0 0.5 5 0 0 0 6\"", "lattice = [[4, 0, 0], [0.5, 5, 0], [0, 0, 6]]"),
        LABELLED.replace("\"T T F\"", "[True, True, False]"),
        LABELLED.replace("Lattice", "empty= Lattice"),
        LABELLED.replace("Cl 1.5", "CL 0.15D+1"),
        LABELLED.replace("species:S", "Z:I").replace("Na", "11").replace("Cl", "17"),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16[2..].to_vec(), utf16, latin1]) {
        assert_eq!(only(&bytes).structure(), only(LABELLED).structure(), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_plain_file_has_no_cell_and_keeps_its_comment() {
    let frame = only("1\nan atom's \"title\n8 0 0 1 -0.8\n");
    assert_eq!((frame.structure().numbers(), frame.structure().cell().volume()), (&[8][..], None));
    assert_eq!(only(written(&frame)).info("comment"), Some("an atom's \"title"));
    assert_eq!((frame.numbers("extra"), frame.states_periodicity()), (Some(vec![-0.8]), false));
    assert_eq!(only("1\r\rO 0 0 0\r").structure().numbers(), [8]);
    for prose in ["Lattice energy = 3 (the author's)", "=== water ===", "Relaxed, lattice = 5.43 A", "E=1 after stress"]
    {
        assert_eq!(only(written(&only(format!("1\n{prose}\nO 0 0 0")))).info("comment"), Some(prose));
    }
}

#[test]
fn a_charge_is_found_or_its_loss_is_told() {
    let frame = |comment| only(format!("1\n{comment}\nO 0 0 0"));
    for comment in [
        "a=2,2'-bipyridine charge=-1 b=4,4'-bipyridine",
        "charge=-1 path=C:\\runs\\",
        "charge=-1 spin=2 no pbc",
        "charge=-1, multiplicity=1",
        "the anion, charge = -1",
        "Properties=species:S:1:pos:R:3 lattice=fcc info=\"sublattice=A\" charge=-1",
    ] {
        let found = only(written(&frame(comment)));
        assert_eq!((found.number("charge"), frame(comment).doubts()), (Some(-1.0), &[][..]), "{comment}");
    }
    for comment in ["charge=-1 in a 5\" box", "anion (charge=-1)", "step=1,charge=-1"] {
        assert!(frame(comment).doubts()[0].text.contains("the model gets no charge"), "{comment}");
    }
}

#[test]
fn odd_spellings_are_written_as_the_usual_ones() {
    let usual = "1\nProperties=species:S:1:pos:R:3:move_mask:L:1:f:R:1 e=0.001 shell=3d6\nO 0 0 0 T -0.15";
    let odd = "1\nPROPERTIES=SPECIES:S:1:Pos:R:3:Move_Mask:l:1:f:R:1 e=1.0D-3 shell=3d6\no 0 0 0 .TRUE. -1.5d-1";
    assert_eq!(written(&only(odd)), written(&only(usual)));
}

#[test]
fn only_a_capital_z_wins_over_the_symbols() {
    let element =
        |name| only(format!("1\nProperties=species:S:1:pos:R:3:{name}:I:1\nO 0 0 0 2")).structure().numbers()[0];
    assert_eq!([element("z"), element("Z")], [8, 2]);
    let error = read(b"1\nAtoms. Timestep: 0\n1 0 0 0\n").unwrap_err().to_string();
    assert!(error.starts_with("line 3: this is a type of LAMMPS"), "{error}");
}

#[test]
fn vectors_may_follow_the_atoms() {
    let frames = read("1\n\nO 0 0 0\nVEC1 3 0 0\nvec2 1 4 0\n".repeat(2).as_bytes()).unwrap();
    let cell = frames[1].structure().cell();
    assert_eq!((cell.vectors()[1], cell.periodic()), ([1.0, 4.0, 0.0], [true, true, false]));
}

#[test]
fn labels_are_found_in_any_letter_case() {
    let frame = only("1\nSPIN=2 Charge=0.1D1 charge=-1 Properties=SPECIES:S:1:Pos:R:3:Masses:R:1\nO 0 0 0 1.8d1");
    assert_eq!((frame.number("spin"), frame.number("charge")), (Some(2.0), Some(-1.0)));
    assert_eq!(frame.numbers("masses"), Some(vec![18.0]));
}

#[test]
fn faults_are_named_with_their_line() {
    for (from, to, message) in [
        ("2\n", "3\n", "line 1: the frame has 3 atoms, but the file ends after 2"),
        ("2\n", "1\n", "line 4: expected a frame's number of atoms"),
        ("2\n", "99999999999999\n", "the file ends after 2"),
        ("Cl 1.5", "Cl 1,5", "line 4: \"1,5\" is not a number"),
        ("Cl 1.5", "Cl nan", "atom 1 (Cl) is at [NaN"),
        ("Cl 1.5", "Qq 1.5", "line 4: \"Qq\" is not an element"),
        (" 0.30", "", "line 3: expected an atom's 7 fields, found 6"),
        (" 0 6\"", " 6\"", "line 2: Lattice needs 9 numbers, but has 8"),
        ("T T F\"", "T T F", "line 2: the comment line leaves a quote"),
        ("4 0 0", "0 0 0", "axis 0 (a) is periodic but its cell vector is zero"),
        ("pos:R:3", "xyz:R:3", "no column \"pos\""),
        ("Lattice", "step=1,Lattice", "Lattice must be an entry of its own"),
        ("Lattice=\"4 0 0 0.5 5 0 0 0 6\"", "lattice=4 0 0 0.5 5 0 0 0 6", "with its numbers in quotes"),
        ("flag", "charge=0 charge=1", "line 2: charge is given twice"),
    ] {
        let error = read(LABELLED.replacen(from, to, 1).as_bytes()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn labels_keep_their_meaning_beside_new_neighbours() {
    for text in [
        "1\npbc Properties=species:S:1:pos:R:3 =1\nH 0 0 0\n",
        "1\nLattice=\"0 0 0 0 0 0 0 0 0\" pbc=F note=\"lattice=fcc\"\nH 0 0 0\n",
        "1\nProperties=tag:S:1:species:S:1:pos:R:3\n \u{feff}a H 0 0 0\n",
    ] {
        assert_eq!(only(written(&only(text))), only(text));
    }
}

#[test]
fn whatever_reads_after_damage_writes_back_the_same_structure() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..20_000 {
        let mut bytes = LABELLED.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = *rng.choice(b"\"'[]{}\\=: \n0-.eT\xff").unwrap();
        }
        for frame in read(&bytes).unwrap_or_default() {
            assert_eq!(only(written(&frame)).structure(), frame.structure());
        }
    }
}
