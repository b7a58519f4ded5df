//! Reading POSCAR and CONTCAR.

use mlipd_atoms::vector::{norm, subtract};
use mlipd_files::{Frame, read};

const CLEAN: &str = "rock salt
2.0
2 0 0
0 2.5 0
0.5 0 3
Na Cl
1 2
Direct
0 0 0
0.5 0.5 0.5
0.25 0 0.5
";

fn only(text: &str) -> Frame {
    let [frame] = read(text.as_bytes()).unwrap_or_else(|error| panic!("{error}: {text}")).try_into().unwrap();
    frame
}

fn old(title: &str) -> String {
    CLEAN.replace("Na Cl\n", "").replace("rock salt", title)
}

fn selective(flags: &str) -> Frame {
    let text = CLEAN.replace("Direct\n0 0 0", "Selective dynamics\nDirect\n0 0 0 F F F");
    only(&text.replace("0.5 0.5 0.5", "0.5 0.5 0.5 t .TRUE. T").replace("0.25 0 0.5", &format!("0.25 0 0.5 {flags}")))
}

#[test]
fn every_layout_gives_the_same_structure() {
    let cartesian =
        CLEAN.replace("Direct", "cartesian").replace("0.5 0.5 0.5\n0.25 0 0.5", "1.25 1.25 1.5\n0.75 0 1.5");
    let texts = [
        CLEAN.to_owned(),
        CLEAN.replace("2.0\n", "-120 ! the volume\n"),
        cartesian.replace("2.0\n", "-120\n"),
        cartesian.replace("2.0\n2 0 0\n0 2.5 0", "2 1 2\n2 0 0\n0 5 0").replace("1.25 1.25", "1.25 2.5"),
        CLEAN.replace("Na Cl", "NA_pv/6a2f546d cl"),
        CLEAN.replace("Na Cl", "11 17"),
        CLEAN.replace("Na Cl\n1 2", "Na\nCl\n1\n2"),
        CLEAN.replace("rock salt", "").replace("2.5", "0.25D+1").replace(' ', "\t").replace('\n', "\r\n"),
        format!("\u{feff}\n{CLEAN}\n\n"),
        CLEAN.replace("rock salt", "3"),
        old("Na Cl"),
        old("na CL"),
        old("NaCl2 in a box, as relaxed"),
        old("a salt").replace("\n0 0 0\n", "\n0 0 0 Na\n").replace("0.5\n", "0.5 ! Cl\n"),
    ];
    for text in texts {
        let frame = only(&text);
        let (structure, cell) = (frame.structure(), frame.structure().cell());
        assert_eq!((structure.numbers(), cell.periodic()), (&[11, 17, 17][..], [true; 3]), "{text}");
        let expected = [[0.0; 3], [2.5, 2.5, 3.0], [1.5, 0.0, 3.0], [4.0, 0.0, 0.0], [0.0, 5.0, 0.0], [1.0, 0.0, 6.0]];
        let found = structure.positions().iter().chain(cell.vectors());
        assert!(found.zip(expected).all(|(&found, expected)| norm(subtract(found, expected)) < 1e-14), "{text}");
    }
}

#[test]
fn elements_from_prose_leave_a_doubt() {
    assert!(only(&old("O/Pt(111)")).doubts()[0].text.starts_with("it is read as 1 O, 2 Pt, by its title alone"));
    assert_eq!([only(&old("O Pt")).doubts(), only(CLEAN).doubts()], [&[], &[]]);
}

#[test]
fn selective_dynamics_is_a_move_mask_where_that_can_state_it() {
    let flags = |text: &str| Some(text.chars().map(|flag| Some(flag == 'T')).collect::<Vec<_>>());
    assert_eq!(selective("T T T").flags("move_mask"), flags("FTT"));
    // The first and the third vector span x and z, but the third alone is along no axis.
    assert_eq!(selective("T F T").flags("move_mask"), flags("FFFTTTTFT"));
    assert_eq!(selective("F F T").flags("move_mask"), None);
    assert_eq!(selective("F F T").flags("selective_dynamics"), flags("FFFTTTFFT"));
}

#[test]
fn what_is_broken_or_ambiguous_is_named_with_its_line() {
    for (text, message) in [
        (CLEAN.replace("0.25 0 0.5\n", ""), "line 10: it has 3 atoms, but the file ends after 2"),
        (CLEAN.replace("0.25 0 0.5\n", "0.25 0"), "line 11: expected the three numbers of a position"),
        (CLEAN.replace("1 2\n", "1 1\n"), "line 11: there are more positions than the 2"),
        (CLEAN.replace("1 2\n", "1 4000000000\n"), "the file ends after 3"),
        (CLEAN.replace("1 2\n", "3\n"), "line 7: there are 2 elements, but 1 numbers"),
        (CLEAN.replace("Na Cl", "Na Qq"), "line 6: \"Qq\" is not an element"),
        (CLEAN.replace("2.0\n", "0\n"), "line 2: expected one scale factor"),
        (CLEAN.replace("0 2.5 0", "4 0 0"), "line 3: the cell vectors of the periodic axes"),
        (CLEAN.replace("Direct\n", "\n"), "line 8: expected Direct or Cartesian"),
        (CLEAN.replace("Direct", "S\nDirect"), "line 10: selective dynamics needs three"),
        (CLEAN.repeat(2), "line 19: a second structure follows"),
        (format!("{CLEAN}\n0.1 0.1 0.1\n"), "the file ends before the velocities are whole"),
        (old("rock salt"), "line 6: neither the title \"rock salt\" nor a POTCAR"),
        (old("Cl2Na"), "neither the title"),
        (old("Na Cl O"), "neither the title"),
        (old("K Cl").replace("\n0 0 0\n", "\n0 0 0 Na\n").replace("0.5\n", "0.5 Cl\n"), "name different elements"),
    ] {
        let error = read(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn whatever_reads_after_damage_writes_back_the_same_frame() {
    let (mut rng, mut whole) = (fastrand::Rng::with_seed(5), 0);
    for round in 0..20_000 {
        let mut bytes =
            if round % 2 == 0 { old("NaCl2") } else { format!("{CLEAN}\n{}", "0.1 0 0\n".repeat(3)) }.into_bytes();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = *rng.choice(b"!#SLC \n\r019-.eT\xff").unwrap();
        }
        for frame in read(&bytes).unwrap_or_default() {
            let mut text = Vec::new();
            frame.write(&mut text).unwrap();
            assert_eq!(read(&text), Ok(vec![frame]));
            whole += 1;
        }
    }
    assert!(whole > 1000);
}
