//! EMLE against upstream's values and a plain implementation's, against its own energy, and on bad input.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use mlipd_atoms::vector::{Vector, add, cross, scale};
use mlipd_atoms::{Cell, Condition, NeighbourList, Output, Outputs, Precision, Structure, System};
use mlipd_fused::cpu::InstructionSet;
use mlipd_models::ani;
use mlipd_physics::ani::potentials;
use mlipd_physics::emle::{AlphaMode, Emle, Method, Model, reads_descriptors_of};
use mlipd_physics::terms::{Means, Part, PointCharges, TermError, Terms};
use serde_json::{Value, from_value};

const BOHR: f64 = 0.5291772105638411;
const TINY: &str = "tests/fixtures/emle/tiny.mat";
const METHODS: [Method; 4] = [Method::Electrostatic, Method::Nonpol, Method::Mechanical, Method::Mm];
const WATER: [Vector; 3] = [[0.0, 0.0, 0.119], [0.0, 0.763, -0.477], [0.0, -0.763, -0.477]];
const ARRAYS: Outputs =
    Outputs::of(&[Output::ValenceWidths, Output::ValenceCharges, Output::CoreCharges, Output::ChargeGradients]);

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn load(path: &str, mode: AlphaMode) -> Arc<Model> {
    Arc::new(Model::load(&in_project(path), Some(mode)).unwrap())
}

/// The tiny model with every number of one key changed.
fn changed(key: &str, change: fn(f32) -> f32, mode: Option<AlphaMode>) -> Result<Model, String> {
    let mut bytes = std::fs::read(in_project(TINY)).unwrap();
    let name = bytes.windows(key.len()).position(|window| window == key.as_bytes()).unwrap();
    let element = &mut bytes[(name + key.len()).next_multiple_of(8)..];
    // One number lies within its tag.
    let size = u32::from_le_bytes(element[4..8].try_into().unwrap()) as usize;
    let numbers = if element[2] == 4 { &mut element[4..8] } else { &mut element[8..8 + size] };
    numbers.as_chunks_mut().0.iter_mut().for_each(|at| *at = change(f32::from_le_bytes(*at)).to_le_bytes());
    let mut file = tempfile::NamedTempFile::new().unwrap();
    std::io::Write::write_all(&mut file, &bytes).unwrap();
    Model::load(file.path(), mode)
}

fn means(isa: InstructionSet, threads: usize) -> Means {
    Means { isa, threads, nanoseconds: 1e10, bytes: 1e9 }
}

#[derive(Clone)]
struct Case {
    structure: Structure,
    terms: Terms,
}

impl Case {
    fn new(model: &Arc<Model>, method: Method, numbers: &[u32], positions: &[Vector], points: PointCharges) -> Self {
        let structure = Structure::new(numbers.to_vec(), positions.to_vec(), Cell::default()).unwrap();
        let charges = (0..numbers.len()).map(|atom| (atom as f64).cos() / 2.0).collect();
        let emle = Some(Emle { model: model.clone(), method });
        Self { structure, terms: Terms { emle, charges, point_charges: points.into(), ..Terms::default() } }
    }

    fn water(method: Method, positions: &[Vector]) -> Self {
        let points = PointCharges { positions: positions.to_vec(), charges: vec![0.4; positions.len()] };
        Self::new(&load(TINY, AlphaMode::Reference), method, &[8, 1, 1], &WATER, points)
    }

    /// Shaken, bent molecules of three random atoms on a grid, with a total charge of 1 and point charges among them.
    fn random(model: &Arc<Model>, method: Method, molecules: usize, charges: usize) -> Self {
        let (mut random, mut numbers, mut positions) = (Rng::with_seed(molecules as u64), Vec::new(), Vec::new());
        for site in 0..molecules {
            numbers.extend([[8, 16, 7, 6][random.usize(..4)], 1, [1, 1, 6][random.usize(..3)]]);
            let corner = [site % 3, site / 3 % 3, site / 9].map(|step| 3.6 * step as f64);
            positions.extend(WATER.map(|atom| add(corner, atom.map(|x| 1.3 * x + 0.2 * random.f64()))));
        }
        let points = PointCharges {
            positions: (0..charges).map(|_| [0; 3].map(|_| 9.0 * random.f64() - 3.0)).collect(),
            charges: (0..charges).map(|_| random.f64() - 0.5).collect(),
        };
        Self::new(model, method, &numbers, &positions, points).charged(1.0)
    }

    fn recorded(record: &Value, file: &str) -> Self {
        let method = ["electrostatic", "nonpol", "mechanical", "mm"].iter().position(|&name| record["method"] == name);
        let mode = if record["alpha_mode"] == "species" { AlphaMode::Species } else { AlphaMode::Reference };
        let numbers: Vec<u32> = from_value(record["numbers"].clone()).unwrap();
        let [atoms, positions] = ["positions", "mm_positions"].map(|key| flat(&record[key]).as_chunks().0.to_vec());
        let points = PointCharges { positions, charges: flat(&record["mm_charges"]) };
        let mut case = Self::new(&load(file, mode), METHODS[method.unwrap()], &numbers, &atoms, points);
        case.terms.charges = flat(&record["qm_mm_charges"]).into();
        case.charged(record["qm_charge"].as_f64().unwrap())
    }

    fn charged(self, charge: f64) -> Self {
        Self { structure: self.structure.with_condition(Condition::Charge, Some(charge)).unwrap(), ..self }
    }

    fn with_atoms(&self, numbers: &[u32], positions: &[Vector]) -> Self {
        let Emle { model, method } = self.terms.emle.as_ref().unwrap();
        Self::new(model, *method, numbers, positions, (*self.terms.point_charges).clone())
    }

    fn system(&self, cutoff: f64, outputs: Outputs) -> System {
        let neighbours = NeighbourList::new(&self.structure, cutoff, usize::MAX).unwrap();
        System { structure: self.structure.clone(), neighbours, head: 0, outputs }
    }

    fn run_with(&self, means: Means, cutoff: f64, descriptors: Option<&[f64]>) -> Result<Vec<Part>, TermError> {
        self.terms.needs(&self.structure, ARRAYS, means)?;
        let prepared = self.terms.prepare(&self.structure, ARRAYS, means)?;
        self.terms.evaluate(&prepared, (&self.system(cutoff, ARRAYS), cutoff), descriptors, means)
    }

    fn run(&self) -> Vec<Part> {
        self.run_with(means(InstructionSet::best(), 1), 0.0, None).unwrap()
    }

    #[track_caller]
    fn assert_invalid(&self, words: &[&str]) {
        for isa in InstructionSet::available() {
            let error = self.run_with(means(isa, 1), 0.0, None).unwrap_err();
            let named = matches!(&error, TermError::Invalid(text) if words.iter().all(|word| text.contains(word)));
            assert!(named, "{error:?}");
        }
    }
}

fn flat(value: &Value) -> Vec<f64> {
    value.as_array().map_or_else(|| value.as_f64().into_iter().collect(), |all| all.iter().flat_map(flat).collect())
}

fn records(path: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(in_project(path)).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// It is NaN if any number is.
fn largest_difference(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(0.0)
}

fn array(parts: &[Part], output: Output) -> &[f64] {
    assert!(parts[1].prediction.arrays.is_empty());
    &parts[0].prediction.arrays[&output].values
}

fn forces(parts: &[Part]) -> Vec<Vector> {
    parts[0].prediction.forces.iter().zip(&parts[1].prediction.forces).map(|(&a, &b)| add(a, b)).collect()
}

/// Asserts the limits on the errors of the energies, the forces and the intermediates.
fn compare(parts: &[Part], record: &Value, limits: [f64; 3], how: &str) {
    assert!(parts.iter().map(|part| part.name).eq(["emle_static", "emle_induced"]));
    let widths: Vec<_> = array(parts, Output::ValenceWidths).iter().map(|width| width / BOHR).collect();
    let mut worst = [0.0_f64; 3];
    for (kind, key, found) in [
        (0, "energy_static", &[parts[0].prediction.energy][..]),
        (0, "energy_induced", &[parts[1].prediction.energy]),
        (1, "forces", forces(parts).as_flattened()),
        (1, "mm_forces", array(parts, Output::PointChargeForces)),
        (2, "s", &widths),
        (2, "q_core", array(parts, Output::CoreCharges)),
        (2, "q_val", array(parts, Output::ValenceCharges)),
    ] {
        let error = largest_difference(found, &flat(&record[key]));
        assert!(error < limits[kind], "{key} of {} {how}: {error:e}", record["name"]);
        worst[kind] = worst[kind].max(error);
    }
    println!("{} {how}: {worst:?}", record["name"]);
}

#[test]
fn charged_regions_match_the_plain_implementation() {
    let records = records("tests/fixtures/emle/tiny.jsonl");
    assert!(!records.is_empty());
    for (record, file) in records.iter().zip([TINY, "tests/fixtures/emle/tiny-compressed.mat"].iter().cycle()) {
        let case = Case::recorded(record, file);
        for isa in InstructionSet::available() {
            let parts = case.run_with(means(isa, 1), 0.0, None).unwrap();
            compare(&parts, record, [1e-11, 1e-8, 1e-12], &format!("on {isa}"));
        }
    }
}

#[test]
fn the_published_models_match_upstream_alone_and_on_ani_2xs_descriptors() {
    let info = in_project("../shared/data/ani/ani-2x_8x.info");
    if !info.exists() {
        assert!(std::env::var_os("CI").is_none(), "CI needs ../shared");
        return eprintln!("skipped: there is no ../shared");
    }
    let (ani, best) = (ani::read(&info, Some(0)).unwrap().0, InstructionSet::best());
    assert!(reads_descriptors_of(&ani));
    let [single, double] = [Precision::Float32, Precision::Float64].map(|one| potentials(&ani, one, best, 1).remove(0));
    let on_ani = |case: &Case| {
        [&single, &double].map(|potential| {
            let found = potential.evaluate(&[case.system(5.1, Outputs::of(&[Output::Embeddings]))], 1).unwrap();
            case.run_with(means(best, 1), 5.1, Some(&found[0].arrays[&Output::Embeddings].values)).unwrap()
        })
    };
    let records = records("../shared/reference/emle.jsonl");
    assert!(!records.is_empty());
    for record in records {
        let file = format!("../shared/data/ani/emle/{}", record["model_file"].as_str().unwrap());
        let case = Case::recorded(&record, &file);
        for isa in InstructionSet::available() {
            let parts = case.run_with(means(isa, 1), 0.0, None).unwrap();
            compare(&parts, &record, [1e-10; 3], &format!("on {isa}"));
        }
        let [single, double] = on_ani(&case);
        compare(&single, &record, [5e-7, 5e-6, 5e-7], "on descriptors in float32");
        assert!(
            single != double && largest_difference(forces(&double).as_flattened(), &flat(&record["forces"])) < 1e-10
        );
        // Scaling so faint a descriptor to unit length would magnify its rounding.
        let [single, double] = on_ani(&case.with_atoms(&[8, 1], &[[0.0, 0.0, 40.0], [0.0, 5.099, 40.0]]));
        assert_eq!(single, double);
    }
    for (name, mode) in [("species", AlphaMode::Species), ("reference", AlphaMode::Reference)] {
        let path = in_project(&format!("../shared/data/ani/emle/emle_qm7_aev_{name}.mat"));
        assert_eq!(Model::load(&path, None).unwrap().alpha_mode(), mode);
        let lacks_key = Model::load(&path, Some(AlphaMode::Reference)).is_err_and(|error| error.contains("sqrtk_ref"));
        assert_eq!(lacks_key, mode == AlphaMode::Species);
    }
}

#[test]
fn a_model_says_what_it_is() {
    let model = Model::load(&in_project(TINY), None).unwrap();
    assert_eq!((model.alpha_mode(), model.elements()), (AlphaMode::Reference, &[1, 6, 7, 8, 16][..]));
    assert_eq!(
        (model.sha256(), load(TINY, AlphaMode::Species).alpha_mode()),
        ("4142fc3152f11e578cc701691e595af69d0c2201278de24301a986e7f7fd94f6", AlphaMode::Species)
    );
    assert!(!reads_descriptors_of(&ani::read(&in_project("tests/fixtures/ani/tiny.info"), None).unwrap().0));
    assert!(changed("sqrtk_ref", |_| 1.05, None).unwrap_err().contains("later releases"));
    assert!(changed("sqrtk_ref", |_| 1.05, Some(AlphaMode::Species)).is_ok());
}

#[test]
fn each_part_has_the_gradient_of_its_own_energy() {
    const STEP: f64 = 2e-5;
    type Move<'a> = dyn Fn(&[f64]) -> Vec<f64> + 'a;
    let (mut random, [species, reference]) =
        (Rng::with_seed(0), [AlphaMode::Species, AlphaMode::Reference].map(|mode| load(TINY, mode)));
    let settings = METHODS.map(|method| (&reference, method)).into_iter().chain([(&species, Method::Electrostatic)]);
    for ((model, method), (molecules, charges)) in
        settings.flat_map(|one| [(one, (1, 1)), (one, (3, 9)), (one, (11, 530))])
    {
        let case = Case::random(model, method, molecules, charges);
        let parts = case.run();
        // The slope of each part along a random direction of some numbers, and that direction.
        let mut slopes = |count: usize, numbers: &dyn Fn(&mut Case, &Move)| {
            let direction: Vec<_> = (0..count).map(|_| random.f64() - 0.5).collect();
            let [after, before] = [STEP, -STEP].map(|step| {
                let mut case = case.clone();
                numbers(&mut case, &|values| values.iter().zip(&direction).map(|(x, by)| x + step * by).collect());
                case.run()
            });
            let slope = |part: usize| (after[part].prediction.energy - before[part].prediction.energy) / (2.0 * STEP);
            ([0, 1].map(slope), direction)
        };
        let assert_close = |slope: f64, direction: &[f64], gradient: &[f64]| {
            let found: f64 = direction.iter().zip(gradient).map(|(a, b)| a * b).sum();
            assert!((found - slope).abs() < 1e-7 * (1.0 + slope.abs()), "{method:?}, {molecules}: {found} for {slope}");
        };
        let (by_atoms, direction) = slopes(9 * molecules, &|case, moved| {
            let positions = moved(case.structure.positions().as_flattened()).as_chunks().0.to_vec();
            case.structure = case.structure.moved_to(positions).unwrap();
        });
        for (Part { prediction, .. }, slope) in parts.iter().zip(by_atoms) {
            assert_close(-slope, &direction, prediction.forces.as_flattened());
            assert!(prediction.fits(3 * molecules) && prediction.energies.iter().sum::<f64>() == prediction.energy);
        }
        assert_eq!(parts[1].prediction.energy != 0.0, method == Method::Electrostatic);
        let ([first, second], direction) = slopes(3 * charges, &|case, moved| {
            let points = Arc::make_mut(&mut case.terms.point_charges);
            points.positions = moved(points.positions.as_flattened()).as_chunks().0.to_vec();
        });
        assert_close(-first - second, &direction, array(&parts, Output::PointChargeForces));
        assert_eq!(parts[0].prediction.arrays.contains_key(&Output::ChargeGradients), method == Method::Mm);
        if method == Method::Mm {
            let ([slope, _], direction) =
                slopes(3 * molecules, &|case, moved| case.terms.charges = moved(&case.terms.charges).into());
            assert_close(slope, &direction, array(&parts, Output::ChargeGradients));
        }
    }
}

#[test]
fn there_is_no_net_force_or_torque_and_the_origin_does_not_matter() {
    for method in METHODS {
        let mut case = Case::random(&load(TINY, AlphaMode::Reference), method, 9, 40);
        let parts = case.run();
        let on_points = array(&parts, Output::PointChargeForces).as_chunks().0.iter().copied();
        let positions = case.structure.positions().iter().chain(&case.terms.point_charges.positions);
        let all = positions.zip(forces(&parts).into_iter().chain(on_points));
        let net = all.fold([[0.0; 3]; 2], |net, (&at, force)| [add(net[0], force), add(net[1], cross(at, force))]);
        assert!(largest_difference(net.as_flattened(), &[0.0; 6]) < 1e-10, "{net:?}");
        let turned = |all: &[Vector]| all.iter().map(|&[x, y, z]| [y + 5000.0, -z, x]).collect::<Vec<_>>();
        case.structure = case.structure.moved_to(turned(case.structure.positions())).unwrap();
        Arc::make_mut(&mut case.terms.point_charges).positions = turned(&case.terms.point_charges.positions);
        let mut pairs = case.run().into_iter().zip(parts);
        assert!(pairs.all(|(a, b)| largest_difference(&a.prediction.energies, &b.prediction.energies) < 1e-9));
    }
}

#[test]
fn bits_depend_on_neither_the_threads_nor_the_models_cutoff() {
    let (model, pool) =
        (load(TINY, AlphaMode::Reference), rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap());
    for case in METHODS.map(|method| Case::random(&model, method, 63, 1100)) {
        let best = case.run();
        for isa in InstructionSet::available() {
            let expected = case.run_with(means(isa, 1), 0.0, None).unwrap();
            for (threads, cutoff) in [(2, 5.1), (3, 4.0), (1, 7.0)] {
                assert!(pool.install(|| case.run_with(means(isa, threads), cutoff, None)).unwrap() == expected);
            }
            assert!(largest_difference(forces(&expected).as_flattened(), forces(&best).as_flattened()) < 1e-8);
        }
    }
}

#[test]
fn a_charge_in_many_pieces_acts_as_the_whole() {
    const PIECES: usize = 70_001;
    let whole = Case::water(Method::Electrostatic, &[[1.0, 2.0, 1.0]]);
    let mut case = whole.clone();
    let (positions, charges) = (vec![[1.0, 2.0, 1.0]; PIECES], vec![0.4 / PIECES as f64; PIECES]);
    case.terms.point_charges = PointCharges { positions, charges }.into();
    let (whole, pieces) = (whole.run(), case.run());
    assert!(largest_difference(forces(&pieces).as_flattened(), forces(&whole).as_flattened()) < 1e-12);
    let each = scale(array(&whole, Output::PointChargeForces).try_into().unwrap(), 1.0 / PIECES as f64);
    assert!(largest_difference(array(&pieces, Output::PointChargeForces), &each.repeat(PIECES)) < 1e-16);
}

#[test]
fn without_point_charges_the_result_is_the_vacuums() {
    for method in METHODS {
        let (vacuum, among) = (Case::water(method, &[]), Case::water(method, &[[1e8, 0.0, 0.0]]).run());
        let parts = vacuum.run();
        for Part { prediction, .. } in &parts {
            assert_eq!((prediction.energy, &prediction.energies[..]), (0.0, &[0.0; 3][..]));
            assert_eq!((&prediction.forces[..], prediction.stress), (&[[0.0; 3]; 3][..], None));
        }
        assert_eq!(parts[0].prediction.arrays[&Output::PointChargeForces].shape, [0, 3]);
        assert_eq!(array(&parts, Output::ValenceCharges), array(&among, Output::ValenceCharges));
        let system = vacuum.system(0.0, Outputs::default());
        let means = means(InstructionSet::best(), 1);
        let prepared = vacuum.terms.prepare(&system.structure, system.outputs, means).unwrap();
        let unasked = vacuum.terms.evaluate(&prepared, (&system, 0.0), None, means).unwrap();
        assert!(unasked[0].prediction.arrays.keys().eq([&Output::PointChargeForces]));
    }
}

#[test]
fn what_emle_does_not_define_is_refused_by_atom() {
    for method in METHODS {
        let case = Case::water(method, &[[3.0, 0.0, 0.0]]);
        case.with_atoms(&[8, 9, 1], &WATER).assert_invalid(&["atom 1 is F", "H C N O S"]);
        case.with_atoms(&[8, 1, 999], &WATER).assert_invalid(&["atom 2 is Z = 999"]);
        case.with_atoms(&[8], &WATER[..1]).assert_invalid(&["atom 0 (O) has no other atom"]);
        case.with_atoms(&[8, 1], &[[0.0; 3], [0.0, 5.1, 0.0]]).assert_invalid(&["atom 0 (O) has no other atom"]);
        case.with_atoms(&[8, 1, 1], &[WATER[0], WATER[1], [1e8; 3]]).assert_invalid(&["atom 2 (H) has no other"]);
        case.with_atoms(&[1, 1], &[[0.0; 3], [1.5e-6, 0.0, 0.0]]).assert_invalid(&["singular", "atom 1 (H)"]);
        for gap in [0.0, 9e-7] {
            let at_atom = Case::water(method, &[[3.0; 3], add(WATER[2], [gap, 0.0, 0.0])]);
            at_atom.assert_invalid(&["point charge 1", "atom 2 (H)"]);
        }
        assert!(Case::water(method, &[add(WATER[2], [1.2e-6, 0.0, 0.0])]).run()[0].prediction.is_finite());
        let in_cell = |periodic| {
            let cell = Cell::new([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 9.0]], periodic).unwrap();
            Case { structure: Structure::new(vec![8, 1, 1], WATER.to_vec(), cell).unwrap(), ..case.clone() }
        };
        in_cell([false, false, true]).assert_invalid(&["not periodic"]);
        assert_eq!(in_cell([false; 3]).run(), case.run());
        let mut huge = case.clone();
        Arc::make_mut(&mut huge.terms.point_charges).charges[0] = f64::MAX;
        huge.assert_invalid(&["overflow"]);
    }
    let mut case = Case::water(Method::Mm, &[]);
    case.terms.charges = Arc::default();
    case.assert_invalid(&["\"mm\" needs a charge for each atom"]);
}

#[test]
fn unphysical_predictions_are_refused_by_atom() {
    let case = Case::water(Method::Electrostatic, &[[3.0, 0.0, 0.0]]);
    case.clone().charged(5.0).assert_invalid(&["atom 1 (H)", "polarisability", "must be positive"]);
    for charge in [1e300, -1e300] {
        case.clone().charged(charge).assert_invalid(&["total charge"]);
    }
    // Without damping, dipoles this close have no stable state.
    let (undamped, points) = (changed("a_Thole", |_| 1e-3, None).unwrap(), (*case.terms.point_charges).clone());
    Case::new(&undamped.into(), Method::Electrostatic, &[8, 1], &[[0.0; 3], [0.0, 0.0, 0.6]], points)
        .assert_invalid(&["atom 1 (H)", "without bound"]);
    // References that are nearly alike make the regressions steep.
    let steep = changed("ref_aev", |x| 0.9 - 1e-4 * x, None).unwrap();
    Case::new(&steep.into(), Method::Nonpol, &[8, 1, 1], &WATER, PointCharges::default())
        .assert_invalid(&["atom 0 (O)", "valence width"]);
}

#[test]
fn what_would_take_too_long_is_refused() {
    let too_large =
        |case: Case| matches!(case.run_with(means(InstructionSet::best(), 1), 0.0, None), Err(TermError::TooLarge(_)));
    let model = load(TINY, AlphaMode::Species);
    assert!(too_large(Case::random(&model, Method::Electrostatic, 3000, 1)));
    assert!(too_large(Case::random(&model, Method::Mechanical, 2000, 1_500_000)));
    let case = Case::random(&model, Method::Nonpol, 200, 1);
    let in_microns: Vec<_> = case.structure.positions().iter().map(|&position| scale(position, 1e-4)).collect();
    assert!(too_large(case.with_atoms(case.structure.numbers(), &in_microns)));
}
