//! The search against one that tries every atom in every cell.

use fastrand::Rng;
use mlipd_atoms::Cell;

use super::*;

const SKEWED: [Vector; 3] = [[7.0, 0.3, -0.2], [9.5, 6.0, 0.4], [-3.0, 4.0, -8.0]];

fn structure(positions: Vec<Vector>, vectors: [Vector; 3], periodic: [bool; 3]) -> Structure {
    Structure::new(vec![1; positions.len()], positions, Cell::new(vectors, periodic).unwrap()).unwrap()
}

/// Atoms in and around a cell.
fn scattered(atoms: usize, vectors: [Vector; 3], periodic: [bool; 3]) -> Structure {
    let mut random = Rng::with_seed(atoms as u64);
    let positions = (0..atoms).map(|_| combine([(); 3].map(|()| 2.0 * random.f64() - 0.5), &vectors));
    structure(positions.collect(), vectors, periodic)
}

/// Each atom's neighbours, with the vectors to them.
type Pairs = Vec<Vec<(u32, Vector)>>;

fn searched(structure: &Structure, cutoff: f64, threads: usize) -> Pairs {
    Search::new(structure).map(cutoff, threads, |(), near, results: &mut [Vec<_>]| {
        assert!(near.sources.len().is_multiple_of(LANES));
        for (&centre, pairs) in near.centres.iter().zip(results) {
            let vector = |image: usize| subtract(near.coordinates.each_ref().map(|along| along[image]), centre);
            let images = near.sources.iter().enumerate().map(|(image, &source)| (source, vector(image)));
            pairs.extend(images.filter(|&(_, to)| (COINCIDENT * COINCIDENT..near.limit).contains(&dot(to, to))));
        }
    })
}

/// It tries up to `cells` translations each way along each periodic axis.
fn tried(structure: &Structure, cutoff: f64, cells: i32) -> Pairs {
    let [first, second, third] = structure.cell().periodic().map(|is| if is { -cells..=cells } else { 0..=0 });
    let mut pairs = vec![Vec::new(); structure.atoms()];
    for (a, b) in first.flat_map(|a| second.clone().map(move |b| (a, b))) {
        for translation in third.clone().map(|c| combine([a, b, c].map(f64::from), structure.cell().vectors())) {
            for (&centre, pairs) in structure.positions().iter().zip(&mut pairs) {
                let vectors = structure.positions().iter().map(|&other| add(subtract(other, centre), translation));
                pairs.extend((0..).zip(vectors).filter(|&(_, to)| (COINCIDENT..cutoff).contains(&norm(to))));
            }
        }
    }
    pairs
}

fn compare(structure: &Structure, cutoff: f64, cells: i32) {
    let (found, expected) = (searched(structure, cutoff, 1), tried(structure, cutoff, cells));
    assert!(expected.iter().any(|pairs| !pairs.is_empty()));
    assert_eq!(found, searched(structure, cutoff, 2));
    for (found, expected) in found.iter().zip(&expected) {
        assert_eq!(found.len(), expected.len());
        for &(atom, vector) in expected {
            assert!(found.iter().any(|&(source, to)| source == atom && norm(subtract(to, vector)) < 1e-12));
        }
    }
}

#[test]
fn it_finds_every_pair_once_whichever_axes_are_periodic() {
    for axes in 0..8 {
        compare(&scattered(70 + axes, SKEWED, [1, 2, 4].map(|bit| axes & bit != 0)), 6.5, 6);
    }
    compare(&scattered(700, SKEWED.map(|vector| scale(vector, 4.0)), [true; 3]), 5.0, 3);
}

#[test]
fn it_finds_every_image_in_a_tiny_cell() {
    for atoms in [1, 3] {
        compare(&scattered(atoms, SKEWED.map(|vector| scale(vector, 0.1)), [true; 3]), 2.5, 12);
    }
}

#[test]
fn distant_atoms_cost_neither_time_nor_digits() {
    let positions = vec![[0.1, 0.2, 0.3], [1.1, 0.7, 0.2], [1e8, -1e8, 3.0], [0.4, 1.9, 1.3]];
    compare(&structure(positions.clone(), SKEWED, [false; 3]), 5.0, 0);
    let huge = [[4e8, 0.0, 0.0], [0.0, 4e8, 0.0], [0.0, 0.0, 4e8]];
    compare(&structure(positions.clone(), huge, [true; 3]), 5.0, 1);
    compare(&structure(positions, [[2.0, 2.0, 0.0], [0.0; 3], [0.0; 3]], [true, false, false]), 5.0, 4);
}

#[test]
fn a_shell_at_the_cutoff_is_left_out() {
    let cubic = [[2.1, 0.0, 0.0], [0.0, 2.1, 0.0], [0.0, 0.0, 2.1]];
    assert_eq!(searched(&structure(vec![[0.3, 0.7, 1.9]], cubic, [true; 3]), 4.2, 1)[0].len(), 26);
}

#[test]
fn a_pair_of_two_blocks_is_scattered_once_and_blocks_come_in_turn() {
    let structure = scattered(150, SKEWED, [true, true, false]);
    let (search, mut merged, mut ends) = (Search::with_blocks(&structure, 5), Vec::new(), 0);
    let of_block = |(): &mut (), near: &Neighbourhood| {
        let images = near.centres.iter().flat_map(|&centre| (0..near.images).map(move |image| (centre, image)));
        let pairs = images.filter(|&(centre, image)| {
            (COINCIDENT..5.0).contains(&norm(subtract(near.coordinates.each_ref().map(|along| along[image]), centre)))
        });
        let ends = pairs.map(|(_, image)| if near.atoms.contains(&near.sources[image]) { 1 } else { 2 });
        (near.atoms.clone(), ends.sum::<usize>())
    };
    search.scatter(5.0, 3, of_block, |(atoms, count)| {
        merged.extend(atoms);
        ends += count;
    });
    assert_eq!(ends, searched(&structure, 5.0, 1).iter().map(Vec::len).sum::<usize>());
    assert!(merged.iter().map(|&atom| search.places()[atom as usize]).eq(0..150));
}

#[test]
fn it_names_atoms_at_one_point() {
    let check = |structure: &Structure| Search::new(structure).check(2);
    let apart = scattered(100, SKEWED, [true, false, true]);
    assert_eq!(check(&apart), Ok(()));
    let refused = Err(NeighbourError::Coincident { first: 17, second: 83 });
    for (translation, expected) in [([0.0; 3], refused.clone()), (SKEWED[2], refused), (SKEWED[1], Ok(()))] {
        let mut positions = apart.positions().to_vec();
        positions[83] = add(positions[17], translation);
        assert_eq!(check(&apart.moved_to(positions).unwrap()), expected);
    }
    let speck = scattered(1, SKEWED.map(|vector| scale(vector, 1e-13)), [true; 3]);
    assert_eq!(check(&speck), Err(NeighbourError::Coincident { first: 0, second: 0 }));
}

#[test]
fn it_counts_and_bounds_the_neighbours() {
    for periodic in [true, false] {
        let structure = scattered(1500, SKEWED.map(|vector| scale(vector, 2.0)), [periodic; 3]);
        let counts: Vec<_> = searched(&structure, 6.0, 1).iter().map(|list| list.len() as f64).collect();
        let (exact, search) = ((counts.iter().map(|n| n * n).sum::<f64>() / 1500.0).sqrt(), Search::new(&structure));
        assert_eq!(search.neighbours(6.0, 2), exact);
        let bound = search.bound(6.0, 1e9);
        assert!(exact <= bound.typical && counts.iter().all(|&count| count <= bound.most));
        assert!(search.bound(30.0, 1e9).typical < 3.0 * search.neighbours(30.0, 2));
        assert_eq!(search.bound(6.0, 1e5).typical, f64::INFINITY);
    }
    assert_eq!(Search::new(&scattered(1, SKEWED, [false; 3])).neighbours(6.0, 1), 0.0);
}
