//! A cell list: every atom's neighbours within a cutoff, in time linear in the atoms.

mod estimate;
mod graph;
mod grid;
mod lattice;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

pub use self::estimate::{estimate_edges, mean_neighbours};
pub use self::graph::{Graph, GraphSettings};
use self::grid::Grid;
pub use self::lattice::Lattice;
use crate::Structure;
use crate::vector::{Vector, add, dot, subtract};

/// Atoms closer than this many Å are at one point. Files carry about eight decimals.
pub const COINCIDENT: f64 = 1e-6;

/// The search radius exceeds the cutoff by this many Å, to cover rounding in the largest coordinates allowed.
const MARGIN: f64 = 1e-5;

/// No matter has this many atoms within a model's cutoff: diamond has 160 within 6 Å.
const MAX_NEIGHBOURS: usize = 10_000;

/// Atoms that one task searches for.
const ATOMS_A_TASK: usize = 64;

/// Why a structure has no neighbour list.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum NeighbourError {
    #[error("atoms {first} and {second} are at the same point, directly or through a periodic image")]
    Coincident { first: u32, second: u32 },
    #[error(
        "the structure is too dense: an atom has more than the limit of {MAX_NEIGHBOURS} neighbours within \
         {cutoff} Å; check that positions and cell are in Å"
    )]
    TooDense { cutoff: f64 },
    #[error("the structure has more than the limit of {limit} edges within {cutoff} Å")]
    TooManyEdges { limit: usize, cutoff: f64 },
}

/// An atom, or a periodic image of it, seen from a central atom.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Neighbour {
    /// Its index in the structure.
    pub atom: u32,
    /// From the central atom to it.
    pub vector: Vector,
}

/// Every pair closer than the cutoff, in both directions, with an atom's own images included.
///
/// The order of an atom's neighbours depends on the structure alone, never on the thread count.
#[derive(Debug, Clone)]
pub struct NeighbourList {
    order: Vec<u32>,
    /// Each atom's place in `order`.
    rank: Vec<u32>,
    /// The neighbours of `ATOMS_A_TASK` consecutive atoms of `order` each.
    blocks: Vec<Block>,
}

#[derive(Debug, Clone)]
struct Block {
    offsets: Vec<usize>,
    neighbours: Vec<Neighbour>,
}

impl NeighbourList {
    /// Searches on the current rayon pool, and gives up as soon as it has found more than `max_edges`.
    ///
    /// With a cutoff of zero it looks at nothing, and so does not notice atoms at one point.
    pub fn new(structure: &Structure, cutoff: f64, max_edges: usize) -> Result<Self, NeighbourError> {
        if cutoff == 0.0 {
            return Ok(Self::empty(structure.atoms()));
        }
        let lattice = Lattice::new(structure.cell());
        estimate::check_own_images(&lattice, cutoff)?;
        let grid = Grid::new(structure, lattice, cutoff + MARGIN);
        let search = Search { grid: &grid, cutoff, max_edges, edges: AtomicUsize::new(0) };
        let atoms = structure.atoms();
        let blocks = (0..atoms.div_ceil(ATOMS_A_TASK))
            .into_par_iter()
            .map(|task| search.block(task * ATOMS_A_TASK..atoms.min((task + 1) * ATOMS_A_TASK)))
            .collect::<Result<_, _>>()?;
        let mut rank = vec![0; atoms];
        for (place, &atom) in grid.order.iter().enumerate() {
            rank[atom as usize] = place as u32;
        }
        Ok(Self { order: grid.order, rank, blocks })
    }

    fn empty(atoms: usize) -> Self {
        let (order, block): (Vec<_>, _) =
            ((0..atoms as u32).collect(), Block { offsets: vec![0; ATOMS_A_TASK + 1], neighbours: Vec::new() });
        Self { rank: order.clone(), order, blocks: vec![block; atoms.div_ceil(ATOMS_A_TASK)] }
    }

    /// The neighbours of one atom.
    pub fn of(&self, atom: usize) -> &[Neighbour] {
        let place = self.rank[atom] as usize;
        let (block, index) = (&self.blocks[place / ATOMS_A_TASK], place % ATOMS_A_TASK);
        &block.neighbours[block.offsets[index]..block.offsets[index + 1]]
    }

    /// The number of directed pairs.
    pub fn edges(&self) -> usize {
        self.blocks.iter().map(|block| block.neighbours.len()).sum()
    }

    /// The atoms, ordered so that those close in the order are close in space.
    pub fn spatial_order(&self) -> &[u32] {
        &self.order
    }
}

struct Search<'a> {
    grid: &'a Grid,
    cutoff: f64,
    max_edges: usize,
    /// Found so far, by all tasks.
    edges: AtomicUsize,
}

/// The images that may be within the cutoff of some atom of one bin. Coordinates lie apart so that the
/// distance loop vectorises.
struct Candidates {
    coordinates: [Vec<f64>; 3],
    /// Each one's place in the grid's order, and its index in `translations`.
    sources: Vec<(u32, u32)>,
    translations: Vec<Vector>,
    squares: Vec<f64>,
    near: Vec<u32>,
}

impl Candidates {
    fn with_capacity(count: usize) -> Self {
        let (coordinates, sources) = (std::array::from_fn(|_| Vec::with_capacity(count)), Vec::with_capacity(count));
        Self { coordinates, sources, translations: Vec::new(), squares: Vec::new(), near: Vec::new() }
    }
}

impl Search<'_> {
    /// The neighbours of the atoms at `places` of the grid's order.
    fn block(&self, places: Range<usize>) -> Result<Block, NeighbourError> {
        // Room for all of a small molecule, which would otherwise spend much of its time in growing these.
        let atoms = places.len();
        let (offsets, neighbours) = (Vec::with_capacity(atoms + 1), Vec::with_capacity(atoms * atoms.min(16)));
        let (mut block, mut candidates) = (Block { offsets, neighbours }, Candidates::with_capacity(atoms));
        block.offsets.push(0);
        let first = self.grid.bins.partition_point(|(_, range)| range.end <= places.start);
        for (key, range) in self.grid.bins[first..].iter().take_while(|(_, range)| range.start < places.end) {
            let centres = range.start.max(places.start)..range.end.min(places.end);
            self.gather(*key, centres.clone(), &mut candidates)?;
            for centre in centres {
                self.select(centre, &mut candidates, &mut block.neighbours)?;
                block.offsets.push(block.neighbours.len());
            }
        }
        let found = block.neighbours.len();
        if self.edges.fetch_add(found, Relaxed) + found > self.max_edges {
            return Err(NeighbourError::TooManyEdges { limit: self.max_edges, cutoff: self.cutoff });
        }
        Ok(block)
    }

    /// Collects the images within the cutoff of the box around `centres`.
    fn gather(&self, key: [i64; 3], centres: Range<usize>, into: &mut Candidates) -> Result<(), NeighbourError> {
        // The reachable bins hold under a hundred cutoff spheres, so more than this means one is overfull.
        const MAX_VISITED: usize = 100 * MAX_NEIGHBOURS;
        let positions = &self.grid.positions;
        let corner = |pick: fn(f64, f64) -> f64| {
            positions[centres.clone()].iter().fold(positions[centres.start], |a, b| [0, 1, 2].map(|k| pick(a[k], b[k])))
        };
        let (low, high) = (corner(f64::min), corner(f64::max));
        let limit = (self.cutoff + MARGIN).powi(2);
        into.coordinates.iter_mut().for_each(Vec::clear);
        into.sources.clear();
        into.translations.clear();
        let mut visited = 0;
        self.grid.around(key, |places, translation| {
            visited += places.len();
            if visited > MAX_VISITED {
                return;
            }
            for place in places {
                let image = add(positions[place], translation);
                let gap = [0, 1, 2].map(|k| (low[k] - image[k]).max(image[k] - high[k]).max(0.0));
                if dot(gap, gap) < limit {
                    (0..3).for_each(|k| into.coordinates[k].push(image[k]));
                    into.sources.push((place as u32, into.translations.len() as u32));
                }
            }
            into.translations.push(translation);
        });
        if visited > MAX_VISITED {
            return Err(NeighbourError::TooDense { cutoff: self.cutoff });
        }
        into.squares.resize(into.sources.len(), 0.0);
        into.near.resize(into.sources.len() + 1, 0);
        Ok(())
    }

    /// Appends the candidates that are neighbours of the atom at place `centre`.
    fn select(&self, centre: usize, from: &mut Candidates, into: &mut Vec<Neighbour>) -> Result<(), NeighbourError> {
        let Grid { positions, order, .. } = self.grid;
        let origin = positions[centre];
        let [xs, ys, zs] = &from.coordinates;
        for (square, ((x, y), z)) in from.squares.iter_mut().zip(xs.iter().zip(ys).zip(zs)) {
            let offset = subtract([*x, *y, *z], origin);
            *square = dot(offset, offset);
        }
        // Written without a branch: whether a candidate is near cannot be predicted.
        let limit = (self.cutoff + MARGIN).powi(2);
        let mut count = 0;
        for (candidate, &square) in from.squares.iter().enumerate() {
            from.near[count] = candidate as u32;
            count += usize::from(square < limit);
        }
        if count > MAX_NEIGHBOURS + 1 {
            return Err(NeighbourError::TooDense { cutoff: self.cutoff });
        }
        into.reserve(count);
        for &candidate in &from.near[..count] {
            let (place, translation) = from.sources[candidate as usize];
            let translation = from.translations[translation as usize];
            // In this order of operations the reverse edge gets exactly the opposite vector.
            let vector = add(subtract(positions[place as usize], origin), translation);
            let (atom, square) = (order[place as usize], dot(vector, vector));
            if square < COINCIDENT * COINCIDENT {
                if place as usize == centre && translation == [0.0; 3] {
                    continue;
                }
                return Err(NeighbourError::Coincident {
                    first: atom.min(order[centre]),
                    second: atom.max(order[centre]),
                });
            }
            if square < self.cutoff * self.cutoff {
                into.push(Neighbour { atom, vector });
            }
        }
        Ok(())
    }
}
