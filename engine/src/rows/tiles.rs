//! Cutting a batch into tiles, by the work that its atoms and edges take.

use std::ops::Range;

use mlipd_atoms::System;

/// An atom costs about as much as this many edges.
const ATOM_WORK: usize = 30;

/// The work of a full tile: enough atoms to reuse each weight, and few enough to stay in the second-level cache.
pub(crate) const TILE_WORK: usize = 2000;

/// Matrices of more bytes than this come from main memory for each tile, which then pays to be twice as large.
const CACHED_WEIGHTS: usize = 8 << 20;

/// The work of a full tile, for a model with so many bytes of matrices.
pub(crate) fn full(weights: usize) -> usize {
    if weights > CACHED_WEIGHTS { 2 * TILE_WORK } else { TILE_WORK }
}

/// Less work than this is not worth waking another thread for.
pub(crate) const THREAD_WORK: usize = 400;

/// With more tiles than this each, threads of unequal speed finish together by taking each other's.
const FEW_TILES: usize = 8;

pub(crate) fn work(atoms: usize, edges: usize) -> usize {
    edges + ATOM_WORK * atoms
}

pub(crate) fn system_work(system: &System) -> usize {
    work(system.structure.atoms(), system.neighbours.edges())
}

/// The tiles that each thread takes of a `total` of work. A small remainder is spread over them, since a tile of its
/// own would read every weight again.
fn each(total: usize, threads: usize, full: usize) -> usize {
    ((total + full * threads / 2) / (full * threads)).max(1)
}

/// A batch with a `total` of work as stretches of whole structures of about one `full` tile, if none is larger than that.
pub(crate) fn whole_structures(batch: &[System], total: usize, threads: usize, full: usize) -> Option<Vec<&[System]>> {
    let count = threads * each(total, threads, full);
    let (mut parts, mut start, mut before) = (Vec::with_capacity(count), 0, 0);
    for (index, size) in batch.iter().map(system_work).enumerate() {
        if size > full {
            return None;
        }
        // A structure belongs to the part that holds the middle of its work.
        if index > start && (2 * before + size) * count > 2 * total * (parts.len() + 1) {
            parts.push(&batch[start..index]);
            start = index;
        }
        before += size;
    }
    parts.push(&batch[start..]);
    Some(parts)
}

/// Divides the rows whose edges begin at `offsets` into as many tiles for each thread, sized by its speed.
pub(crate) fn cut(offsets: &[usize], speeds: &[f64], full: usize) -> Vec<Range<usize>> {
    let (atoms, before) = (offsets.len() - 1, |row: usize| work(row, offsets[row]));
    let each = each(before(atoms), speeds.len(), full);
    let sizes = speeds.iter().flat_map(|&speed| std::iter::repeat_n(if each > FEW_TILES { 1.0 } else { speed }, each));
    let unit = before(atoms) as f64 / sizes.clone().sum::<f64>();
    let (mut tiles, mut end, mut wanted) = (Vec::new(), 0, 0.0);
    for size in sizes {
        let start = end;
        wanted += size * unit;
        // An atom belongs to the tile that holds the middle of its work.
        while end < atoms && ((before(end) + before(end + 1)) as f64) < 2.0 * wanted {
            end += 1;
        }
        tiles.extend((end > start).then_some(start..end));
    }
    tiles
}

#[cfg(test)]
mod tests {
    use mlipd_atoms::{Cell, NeighbourList, Structure};

    use super::*;

    #[test]
    fn a_faster_thread_gets_more() {
        let offsets: Vec<usize> = (0..=60).map(|row| 20 * row).collect();
        assert_eq!(cut(&offsets, &[1.0, 1.0], TILE_WORK), [0..30, 30..60]);
        assert_eq!(cut(&offsets, &[1.0, 2.0], TILE_WORK), [0..20, 20..60]);
    }

    #[test]
    fn a_small_remainder_makes_no_tile() {
        let tiles = |rows: usize| cut(&(0..=rows).map(|row| 20 * row).collect::<Vec<_>>(), &[1.0], TILE_WORK);
        assert_eq!(tiles(84), [0..42, 42..84]);
        assert_eq!(tiles(108), [0..36, 36..72, 72..108]);
    }

    #[test]
    fn small_structures_are_dealt_out_evenly() {
        let chain = |atoms: usize| {
            let positions = (0..atoms).map(|n| [n as f64, 0.0, 0.0]).collect();
            let structure = Structure::new(vec![1; atoms], positions, Cell::default()).unwrap();
            let neighbours = NeighbourList::new(&structure, 1.5, usize::MAX).unwrap();
            System { structure, neighbours, head: 0, outputs: Default::default() }
        };
        let parts = |sizes: &[usize], threads| {
            let batch: Vec<_> = sizes.iter().map(|&atoms| chain(atoms)).collect();
            let parts = whole_structures(&batch, batch.iter().map(system_work).sum(), threads, TILE_WORK)?;
            Some(parts.iter().map(|part| part.len()).collect::<Vec<_>>())
        };
        assert_eq!(parts(&[11; 12], 1), Some(vec![6, 6]));
        assert_eq!(parts(&[11; 12], 4), Some(vec![3; 4]));
        assert_eq!(parts(&[60, 20, 20, 20], 1), Some(vec![1, 3]));
        assert_eq!(parts(&[11, 70], 1), None);
    }

    #[test]
    fn tiles_cover_the_rows_once() {
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..500 {
            let (mut offsets, most) = (vec![0], 10usize.pow(random.u32(..5)));
            (0..random.usize(..300)).for_each(|row| offsets.push(offsets[row] + random.usize(..most)));
            let speeds: Vec<f64> = (0..random.usize(1..9)).map(|_| 0.5 + random.f64()).collect();
            let tiles = cut(&offsets, &speeds, TILE_WORK);
            assert!(tiles.iter().all(|tile| !tile.is_empty()));
            assert!(tiles.into_iter().flatten().eq(0..offsets.len() - 1));
        }
    }
}
