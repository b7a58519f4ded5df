//! The cell list against brute force, and against ASE.

use mlipd_atoms::vector::{Vector, add, combine, cross, determinant, dot, norm, subtract};
use mlipd_atoms::{Cell, NeighbourError, NeighbourList, Structure, estimate_edges};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const FCC: [Vector; 3] = [[0.0, 1.8, 1.8], [1.8, 0.0, 1.8], [1.8, 1.8, 0.0]];

fn structure(positions: &[Vector], vectors: [Vector; 3], periodic: [bool; 3]) -> Structure {
    Structure::new(vec![1; positions.len()], positions.to_vec(), Cell::new(vectors, periodic).unwrap()).unwrap()
}

fn search(structure: &Structure, cutoff: f64) -> Result<NeighbourList, NeighbourError> {
    NeighbourList::new(structure, cutoff, usize::MAX)
}

/// Tries every image in a box that must contain the cutoff sphere.
fn brute_force(structure: &Structure, centre: usize, cutoff: f64) -> Vec<(u32, Vector)> {
    let (vectors, periodic) = (structure.cell().vectors(), structure.cell().periodic());
    let volume = determinant(vectors);
    let mut found = Vec::new();
    for (atom, &position) in structure.positions().iter().enumerate() {
        let direct = subtract(position, structure.positions()[centre]);
        let [first, second, third] = [0, 1, 2].map(|axis| {
            let normal = cross(vectors[(axis + 1) % 3], vectors[(axis + 2) % 3]);
            let (middle, reach) = (-dot(direct, normal) / volume, cutoff * norm(normal) / volume.abs());
            if periodic[axis] { (middle - reach).floor() as i32..=(middle + reach).ceil() as i32 } else { 0..=0 }
        });
        for a in first {
            for b in second.clone() {
                for c in third.clone() {
                    let vector = add(direct, combine([a, b, c].map(f64::from), vectors));
                    if norm(vector) < cutoff && (atom != centre || [a, b, c] != [0; 3]) {
                        found.push((atom as u32, vector));
                    }
                }
            }
        }
    }
    found
}

fn assert_matches(list: &NeighbourList, reference: &Structure, cutoff: f64) {
    for centre in 0..reference.atoms() {
        let expected = brute_force(reference, centre, cutoff);
        assert_eq!(list.of(centre).len(), expected.len(), "atom {centre}");
        for (atom, vector) in expected {
            let found = list.of(centre).iter().find(|n| n.atom == atom && norm(subtract(n.vector, vector)) < 1e-7);
            let opposite = found.expect("a neighbour is missing").vector.map(|x| -x);
            assert!(list.of(atom as usize).iter().any(|n| n.atom as usize == centre && n.vector == opposite));
        }
    }
}

fn cells() -> impl Strategy<Value = [Vector; 3]> {
    (prop::array::uniform3(prop::array::uniform3(-1.0..1.0f64)), prop::array::uniform3(2.0..25.0f64))
        .prop_map(|(rows, lengths)| [0, 1, 2].map(|axis| rows[axis].map(|x| x * lengths[axis])))
        .prop_filter("brute force needs a cell that is not flat", |rows| determinant(rows).abs() > 15.0)
}

fn positions(extent: f64) -> impl Strategy<Value = Vec<Vector>> {
    prop::collection::vec(prop::array::uniform3(-extent..extent), 1..24)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn any_cell_and_any_periodic_axes(
        vectors in cells(),
        periodic in any::<[bool; 3]>(),
        positions in prop_oneof![positions(5.0), positions(300.0)],
        cutoff in 1.0..6.0f64,
    ) {
        let structure = structure(&positions, vectors, periodic);
        assert_matches(&search(&structure, cutoff).unwrap(), &structure, cutoff);
    }

    #[test]
    fn the_estimate_refuses_nothing_that_is_within_the_limit(
        vectors in cells(),
        periodic in any::<[bool; 3]>(),
        positions in prop_oneof![positions(1.0), positions(30.0)],
        cutoff in 1.0..6.0f64,
    ) {
        let structure = structure(&positions, vectors, periodic);
        prop_assert!(estimate_edges(&structure, cutoff, search(&structure, cutoff).unwrap().edges()).is_ok());
    }

    #[test]
    fn a_skewed_basis_gives_the_same_lattice(
        vectors in cells(),
        positions in positions(5.0),
        shear in prop::array::uniform3(-40..40),
    ) {
        let [p, q, r] = shear.map(f64::from);
        let skewed = [[q, r, 1.0], [1.0, 0.0, 0.0], [p, 1.0, 0.0]].map(|row| combine(row, &vectors));
        let list = search(&structure(&positions, skewed, [true; 3]), 4.0).unwrap();
        assert_matches(&list, &structure(&positions, vectors, [true; 3]), 4.0);
    }
}

#[test]
fn many_tasks_give_the_same_list_on_any_number_of_threads() {
    let mut rng = fastrand::Rng::with_seed(2);
    let positions: Vec<Vector> = (0..700).map(|_| [(); 3].map(|()| 22.0 * rng.f64())).collect();
    let structure = structure(&positions, [[22.0, 0.0, 0.0], [3.0, 21.0, 0.0], [0.0, -2.0, 23.0]], [true, true, false]);
    let [one, five] = [1, 5].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| search(&structure, 5.0).unwrap())
    });
    assert_matches(&five, &structure, 5.0);
    assert!((0..700).all(|atom| one.of(atom) == five.of(atom)));
}

#[test]
fn empty_space_is_not_binned() {
    let far = [[0.0; 3], [1.0, 0.0, 0.0], [9e8, -9e8, 9e8], [9e8, -9e8, 9e8 + 1.0]];
    assert_eq!(search(&structure(&far, [[0.0; 3]; 3], [false; 3]), 5.0).unwrap().edges(), 4);
    let huge = [[1e8, 0.0, 0.0], [0.0, 1e8, 0.0], [0.0, 0.0, 1e8]];
    assert_eq!(search(&structure(&[[-0.5; 3], [0.5; 3]], huge, [true; 3]), 5.0).unwrap().edges(), 2);
}

#[test]
fn coincident_atoms_are_named() {
    let through_an_image = [[0.1; 3], [1.0; 3], add([0.1; 3], combine([3.0, 0.0, -2.0], &FCC))];
    let error = search(&structure(&through_an_image, FCC, [true; 3]), 5.0).unwrap_err();
    assert_eq!(error, NeighbourError::Coincident { first: 0, second: 2 });
}

#[test]
fn absurd_densities_are_refused() {
    for side in [0.2, 1e-3, 1e-90] {
        let tiny = [[side, 0.0, 0.0], [0.0, side, 0.0], [0.0, 0.0, side]];
        let error = search(&structure(&[[0.0; 3]], tiny, [true; 3]), 5.0).unwrap_err();
        assert_eq!(error, NeighbourError::TooDense { cutoff: 5.0 });
    }
    let needle = [[1e-7, 0.0, 0.0], [0.0, 1e6, 0.0], [0.0, 0.0, 1e6]];
    assert!(matches!(search(&structure(&[[0.0; 3]], needle, [true; 3]), 5.0), Err(NeighbourError::TooDense { .. })));
}

#[test]
fn the_estimate_is_close_for_a_crystal_and_knows_nanometres() {
    let estimate = estimate_edges(&structure(&[[0.0; 3]], FCC, [true; 3]), 5.0, usize::MAX).unwrap();
    assert!(estimate.abs_diff(42) <= 4);
    let sites: Vec<_> = (0..125_000).map(|n| [n % 50, n / 50 % 50, n / 2500].map(|k| 0.1 * f64::from(k))).collect();
    for periodic in [true, false] {
        let dense = structure(&sites, [[5.0, 0.0, 0.0], [0.0, 5.0, 0.0], [0.0, 0.0, 5.0]], [periodic; 3]);
        assert!(estimate_edges(&dense, 5.0, 40_000_000).is_err());
    }
}

#[test]
fn the_edge_limit_is_exact() {
    let copper = structure(&[[0.0; 3]], FCC, [true; 3]);
    assert_eq!(NeighbourList::new(&copper, 5.0, 42).unwrap().edges(), 42);
    assert_eq!(
        NeighbourList::new(&copper, 5.0, 41).unwrap_err(),
        NeighbourError::TooManyEdges { limit: 41, cutoff: 5.0 }
    );
}

#[test]
fn ase_finds_the_same_neighbours() {
    let frames = mlipd_files::read(include_bytes!("fixtures/ase_neighbours.extxyz")).unwrap();
    assert_eq!(frames.len(), 24);
    for frame in frames {
        let numbers = |key| frame.info(key).unwrap().split(' ').map(|x| x.parse().unwrap()).collect::<Vec<f64>>();
        let list = search(frame.structure(), numbers("cutoff")[0]).unwrap();
        for (atom, (count, digest)) in numbers("counts").into_iter().zip(numbers("digests")).enumerate() {
            let terms = list.of(atom).iter().map(|n| f64::from(n.atom + 1) * dot(n.vector, [0.3, -0.2, 0.1]).exp());
            assert_eq!(list.of(atom).len() as f64, count);
            assert!((terms.sum::<f64>() - digest).abs() <= 1e-10 * digest);
        }
    }
}
