//! One atom's neighbours, sorted by species, with the geometry that both directions need.

use std::f64::consts::FRAC_PI_2;

use super::Descriptor;

/// A neighbour within one of the two cutoffs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Near {
    /// Its place among those given.
    pub index: usize,
    pub direction: [f64; 3],
    pub distance: f64,
    /// One over the distance.
    pub inverse: f64,
    /// The cutoff function.
    pub fade: f64,
    /// Its derivative.
    pub fade_slope: f64,
}

impl Near {
    #[inline(always)]
    pub fn cosine(&self, other: &Self) -> f64 {
        let (a, b) = (self.direction, other.direction);
        a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    }
}

/// The pairs that make one angular block.
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a> {
    firsts: &'a [Near],
    /// Absent if both are of one species.
    seconds: Option<&'a [Near]>,
}

impl<'a> Pairs<'a> {
    /// Each neighbour, with its partners.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = (&'a Near, &'a [Near])> {
        self.firsts.iter().enumerate().map(move |(at, first)| (first, self.seconds.unwrap_or(&self.firsts[..at])))
    }
}

/// An atom's surroundings. It keeps its memory from atom to atom.
#[derive(Debug, Default)]
pub struct Environment {
    pub(super) given: usize,
    /// By species.
    radial: Vec<Vec<Near>>,
    angular: Vec<Vec<Near>>,
}

impl Environment {
    /// Takes the species of each neighbour and the vector to it, which is not zero. Some may be beyond the cutoffs.
    pub fn arrange(&mut self, descriptor: &Descriptor, neighbours: impl ExactSizeIterator<Item = (usize, [f64; 3])>) {
        let constants = &descriptor.constants;
        self.given = neighbours.len();
        let mut shells = [(&mut self.radial, constants.radial.cutoff), (&mut self.angular, constants.angular.cutoff)];
        for (lists, _) in &mut shells {
            lists.resize_with(constants.species, Vec::new);
            lists.iter_mut().for_each(Vec::clear);
        }
        for (index, (species, vector)) in neighbours.enumerate() {
            let distance = vector.iter().map(|x| x * x).sum::<f64>().sqrt();
            let inverse = distance.recip();
            let direction = vector.map(|x| x * inverse);
            for (lists, cutoff) in shells.iter_mut().filter(|(_, cutoff)| distance < *cutoff) {
                // As the square of a cosine it keeps its relative precision near the cutoff.
                let rate = FRAC_PI_2 / *cutoff;
                let (sin, cos) = (rate * distance).sin_cos();
                let (fade, fade_slope) = (cos * cos, -2.0 * rate * sin * cos);
                lists[species].push(Near { index, direction, distance, inverse, fade, fade_slope });
            }
        }
    }

    /// The radial blocks that have a term, by their index.
    #[inline(always)]
    pub(super) fn radial_blocks(&self) -> impl Iterator<Item = (usize, &[Near])> {
        self.radial.iter().map(Vec::as_slice).enumerate().filter(|(_, list)| !list.is_empty())
    }

    /// The angular blocks that have a term, by their index among all blocks.
    #[inline(always)]
    pub(super) fn angular_blocks(&self) -> impl Iterator<Item = (usize, Pairs<'_>)> {
        let (lists, species) = (&self.angular, self.angular.len());
        let pairs = (0..species).flat_map(move |a| (a..species).map(move |b| (a, b)));
        (species..).zip(pairs).filter_map(|(block, (a, b))| {
            let present = !lists[a].is_empty() && lists[b].len() > usize::from(a == b);
            present.then(|| (block, Pairs { firsts: &lists[a], seconds: (a != b).then_some(&lists[b]) }))
        })
    }
}
