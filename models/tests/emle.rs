//! EMLE's files, as SciPy and MATLAB write them, and damaged.

use std::io::Write;
use std::path::Path;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use mlipd_models::emle::{Element, Emle, read};

const PLAIN: &[u8] = include_bytes!("../../tests/fixtures/emle/tiny.mat");
const COMPRESSED: &[u8] = include_bytes!("../../tests/fixtures/emle/tiny-compressed.mat");

const DOUBLE: u32 = 9;

#[derive(Clone)]
struct Array {
    name: &'static str,
    flags: u32,
    shape: Vec<u32>,
    values: Vec<f64>,
}

fn array(name: &'static str, shape: &[u32], values: &[f64]) -> Array {
    Array { name, flags: 6, shape: shape.to_vec(), values: values.to_vec() }
}

/// Of H and O, with the first radial component of each. It is in whole numbers, so that every type holds it.
fn model() -> Vec<Array> {
    let mask: Vec<_> = (0..1008).map(|component| f64::from(component == 0 || component == 48)).collect();
    vec![
        array("species", &[1, 2], &[1.0, 8.0]),
        array("n_ref", &[2, 1], &[2.0, 1.0]),
        Array { flags: 0x209, ..array("aev_mask", &[1, 1008], &mask) },
        array("ref_aev", &[2, 2, 2], &[1.0, 0.0, 0.0, 99.0, 0.0, 1.0, 1.0, 99.0]),
        array("s_ref", &[2, 2], &[1.0, 2.0, 3.0, 0.0]),
        array("chi_ref", &[2, 2], &[4.0, 5.0, 6.0, 0.0]),
        array("k_Z", &[1, 2], &[7.0, 8.0]),
        array("q_core", &[1, 2], &[1.0, 6.0]),
        array("a_QEq", &[1, 1], &[2.0]),
        array("a_Thole", &[1, 1], &[3.0]),
    ]
}

#[derive(Clone, Copy)]
struct Writer {
    big_endian: bool,
    compressed: bool,
    storage: u32,
}

const WRITER: Writer = Writer { big_endian: false, compressed: false, storage: DOUBLE };

impl Writer {
    fn number(self, bits: u64, size: usize) -> Vec<u8> {
        if self.big_endian { bits.to_be_bytes()[8 - size..].to_vec() } else { bits.to_le_bytes()[..size].to_vec() }
    }

    fn element(self, kind: u32, content: &[u8]) -> Vec<u8> {
        let (kind, size) = (u64::from(kind), content.len() as u64);
        let tag = if (1..=4).contains(&size) { vec![size << 16 | kind] } else { vec![kind, size] };
        let mut bytes: Vec<_> = tag.into_iter().flat_map(|word| self.number(word, 4)).collect();
        bytes.extend(content);
        bytes.resize(bytes.len().next_multiple_of(if kind == 15 { 1 } else { 8 }), 0);
        bytes
    }

    fn numbers(self, kind: u32, values: impl Iterator<Item = f64>) -> Vec<u8> {
        let stored = |value: f64| match kind {
            7 => self.number((value as f32).to_bits().into(), 4),
            DOUBLE => self.number(value.to_bits(), 8),
            _ => self.number(value as i64 as u64, 1 << ((kind - 1) / 2).min(3)),
        };
        self.element(kind, &values.flat_map(stored).collect::<Vec<_>>())
    }

    fn packed(self, bytes: &[u8]) -> Vec<u8> {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        self.element(15, &encoder.finish().unwrap())
    }

    fn file(self, arrays: &[Array]) -> Vec<u8> {
        let mut bytes = [&PLAIN[..124], &self.number(0x100, 2), &self.number(0x4d49, 2)].concat();
        for Array { name, flags, shape, values } in arrays {
            let parts = [
                self.numbers(6, [f64::from(*flags), 0.0].into_iter()),
                self.numbers(5, shape.iter().map(|&length| length.into())),
                self.element(1, name.as_bytes()),
                self.numbers(self.storage, values.iter().copied()),
            ];
            let matrix = self.element(14, &parts.concat());
            bytes.extend(if self.compressed { self.packed(&matrix) } else { matrix });
        }
        bytes
    }
}

fn with(changed: Array) -> Vec<u8> {
    let mut arrays = model();
    arrays.retain(|array| array.name != changed.name);
    arrays.push(changed);
    WRITER.file(&arrays)
}

#[track_caller]
fn assert_refused(bytes: &[u8], words: &str) {
    let error = Emle::parse(bytes).unwrap_err();
    assert!(error.contains(words), "{error}");
}

#[test]
fn scipys_files_are_read_plain_and_compressed() {
    let emle = Emle::parse(PLAIN).unwrap();
    assert_eq!(emle, Emle::parse(COMPRESSED).unwrap());
    let counts: Vec<_> = emle.elements.iter().map(|element| (element.number, element.widths.len())).collect();
    assert_eq!(counts, [(1, 6), (6, 5), (7, 3), (8, 4), (16, 2)]);
    assert_eq!((emle.components.len(), emle.a_qeq), (30, 1.85_f32.into()));
    assert!(!emle.has_relative_ratios());
}

#[test]
fn every_storage_type_and_byte_order_gives_the_same_model() {
    let element = |number, core, ratio, [descriptors, widths, electronegativities]: [&[f64]; 3]| {
        let [descriptors, widths, electronegativities] = [descriptors, widths, electronegativities].map(Vec::from);
        Element { number, core, ratio, descriptors, widths, electronegativities, ratio_roots: None }
    };
    let elements = vec![
        element(1, 1.0, 7.0, [&[1.0, 0.0, 0.0, 1.0], &[1.0, 3.0], &[4.0, 6.0]]),
        element(8, 6.0, 8.0, [&[0.0, 1.0], &[2.0], &[5.0]]),
    ];
    let expected = Emle { components: vec![0, 48], elements, a_qeq: 2.0, a_thole: 3.0 };
    for storage in [1, 2, 3, 4, 5, 6, 7, DOUBLE, 12, 13] {
        for (big_endian, compressed) in [(false, false), (false, true), (true, false), (true, true)] {
            let (writer, mut arrays) = (Writer { big_endian, compressed, storage }, model());
            assert_eq!(Emle::parse(&writer.file(&arrays)).as_ref(), Ok(&expected));
            if [1, 3, 5, 7, DOUBLE, 12].contains(&storage) {
                arrays[5].values[1] = -5.0;
                assert_eq!(Emle::parse(&writer.file(&arrays)).unwrap().elements[1].electronegativities, [-5.0]);
            }
        }
    }
}

#[test]
fn padding_is_not_read_and_an_element_without_references_is_not_covered() {
    assert!(Emle::parse(&with(array("s_ref", &[2, 2], &[1.0, 2.0, 3.0, f64::NAN]))).is_ok());
    let emle = Emle::parse(&with(array("n_ref", &[1, 2], &[2.0, 0.0]))).unwrap();
    assert!(emle.elements.iter().map(|element| element.number).eq([1]));
}

#[test]
fn faulty_keys_are_named() {
    for (index, Array { name, shape, values, .. }) in model().into_iter().enumerate().skip(1) {
        let mut arrays = model();
        arrays.remove(index);
        assert_refused(&WRITER.file(&arrays), &format!("lacks the key {name:?}"));
        assert_refused(&with(array(name, &shape, &vec![f64::NAN; values.len()])), &format!("{name:?} holds NaN"));
        assert_refused(&with(array(name, &[1, 5], &[1.0; 5])), &format!("{name:?} has the shape [1, 5]"));
        for flags in [4, 0x806] {
            assert_refused(&with(Array { flags, ..array(name, &shape, &values) }), "not an array of real numbers");
        }
    }
    for (array, words) in [
        (array("zid_map", &[1, 1], &[0.0]), "\"zid_map\"], which mlipd does not know"),
        (Array { flags: 2, ..array("hypers", &[1, 1], &[]) }, "\"hypers\"], which mlipd does not know"),
        (array("sqrtk_ref", &[2, 2], &[1.0, f64::INFINITY, 1.0, 1.0]), "\"sqrtk_ref\" holds inf"),
        (array("n_ref", &[1, 2], &[3.0, 1.0]), "room for 2"),
        (array("n_ref", &[1, 2], &[1.5, 1.0]), "not a whole number"),
        (array("n_ref", &[1, 2], &[0.0, 0.0]), "all zeros"),
        (array("a_Thole", &[1, 1], &[0.0]), "\"a_Thole\" holds 0.0"),
        (array("species", &[1, 2], &[1.0, 15.0]), "has P,"),
        (array("species", &[1, 2], &[8.0, 8.0]), "has O,"),
        (array("species", &[0, 0], &[]), "\"species\" is empty"),
        (array("ref_aev", &[2, 2, 2], &[1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]), "in that order"),
        (array("k_Z", &[1 << 30; 4], &[1.0]), "damaged"),
    ] {
        assert_refused(&with(array), words);
    }
    assert_refused(&WRITER.file(&[model(), model()].concat()), "twice");
}

#[test]
fn other_files_are_told_apart() {
    assert_refused(b"", "empty");
    assert_refused(b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n", "Git LFS pointer");
    assert_refused(b"\n<!DOCTYPE html>\n<title>404</title>", "HTML page");
    assert_refused(&[format!("{:124}", "MATLAB 7.3 MAT-file").as_bytes(), b"\x00\x02IM"].concat(), "7.3 (HDF5)");
    assert_refused(&[b'P', b'K', 3, 4].repeat(99), "not a MATLAB 5 file");
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    assert!(read(folder).unwrap_err().contains("a folder"));
    assert_eq!(read(&folder.join("absent.mat")).unwrap_err(), "there is no such file");
}

#[test]
fn a_bomb_is_refused_whatever_size_it_claims() {
    for (claim, words) in [(u32::MAX, "unpacks to more than"), (64, "not of the 64 bytes")] {
        let bomb = [&14_u32.to_le_bytes()[..], &claim.to_le_bytes(), &vec![0; 1 << 20]].concat();
        assert_refused(&[&PLAIN[..128], &WRITER.packed(&bomb)].concat(), words);
    }
}

#[test]
fn every_truncation_is_refused() {
    for bytes in [PLAIN, COMPRESSED] {
        assert_refused(&bytes[..100], "truncated");
        assert_refused(&bytes[..2000], "truncated");
        // The last four bytes can be padding.
        assert!((0..bytes.len() - 4).all(|end| Emle::parse(&bytes[..end]).is_err()));
    }
}

#[test]
fn changed_bytes_never_panic_and_never_pass_a_checksum() {
    let (mut random, whole) = (fastrand::Rng::with_seed(0), Emle::parse(PLAIN).unwrap());
    for original in [PLAIN, COMPRESSED, &WRITER.file(&model()[..2])] {
        let mut refused = 0;
        for _ in 0..3000 {
            let mut bytes = original.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(120..bytes.len());
                bytes[at] = [0, 1, 0xff, bytes[at].wrapping_add(1), random.u8(..)][random.usize(..5)];
            }
            let found = Emle::parse(&bytes);
            refused += usize::from(found.is_err());
            assert!(original != COMPRESSED || found.is_err() || found.as_ref() == Ok(&whole));
        }
        assert!(refused > 500, "{refused}");
    }
}
