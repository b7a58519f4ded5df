//! Cutting samples into batches by their edges.

use std::ops::Range;

use mlipd_atoms::{NeighbourList, Outputs, System};
use rayon::prelude::*;

use crate::data::Sample;
use crate::{Error, Result};

/// Of one structure. Training keeps tens of kilobytes for each.
const MAX_EDGES: usize = 500_000;

fn system(sample: &Sample, cutoff: f64) -> Result<System> {
    let neighbours = NeighbourList::new(&sample.structure, cutoff, MAX_EDGES);
    let neighbours = neighbours.map_err(|error| Error::Data(format!("{sample}: {error}")))?;
    Ok(System { structure: sample.structure.clone(), neighbours, head: 0, outputs: Outputs::PROPERTIES })
}

pub(crate) fn systems(samples: &[&Sample], cutoff: f64) -> Result<Vec<System>> {
    Vec::from_par_iter(samples.par_iter().map(|sample| system(sample, cutoff))).into_iter().collect()
}

/// Those of each sample, or the first error.
pub(crate) fn edges(samples: &[Sample], cutoff: f64) -> Result<Vec<usize>> {
    let all = samples.par_iter().map(|sample| system(sample, cutoff).map(|system| system.neighbours.edges()));
    Vec::from_par_iter(all).into_iter().collect()
}

/// Runs of sizes whose sum and number are within bounds. One that is over the bound by itself goes alone.
pub(crate) fn cut(sizes: impl Iterator<Item = usize>, budget: usize, most: usize) -> Vec<Range<usize>> {
    let (mut runs, mut taken) = (Vec::<Range<usize>>::new(), 0);
    for (index, size) in sizes.enumerate() {
        match runs.last_mut().filter(|run| run.len() < most && taken + size <= budget) {
            Some(run) => (run.end, taken) = (index + 1, taken + size),
            None => {
                runs.push(index..index + 1);
                taken = size;
            }
        }
    }
    runs
}

/// Up to so many runs of systems, with about as many edges each.
pub(crate) fn share(systems: &[System], count: usize) -> Vec<Range<usize>> {
    let size = |system: &System| system.neighbours.edges() + 1;
    let (total, mut before, mut runs) = (systems.iter().map(size).sum::<usize>(), 0, vec![0..0; count]);
    for (index, system) in systems.iter().enumerate() {
        let run = &mut runs[(before + size(system) / 2) * count / total];
        *run = if Range::is_empty(run) { index } else { run.start }..index + 1;
        before += size(system);
    }
    runs
}

#[cfg(test)]
mod tests {
    #[test]
    fn batches_keep_both_bounds_and_lose_nothing() {
        assert_eq!(super::cut([4, 5, 2, 30, 0, 0, 0, 0, 10].into_iter(), 10, 3), [0..2, 2..3, 3..4, 4..7, 7..9]);
    }
}
