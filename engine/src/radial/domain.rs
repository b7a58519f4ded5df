//! How pairs of elements and distances are cut into the pieces that are tabulated separately.

use mlipd_models::Program;
use mlipd_models::program::Envelope;

/// No bond is shorter than this many Å, and some transforms have no derivative at zero.
const SHORTEST: f64 = 0.5;

/// About the ratio of a segment's end to its start. Each gets as many intervals as it needs, and trained networks
/// are roughest at short distances.
const SEGMENT: f64 = 1.4;

/// Classes of pairs that share their radial functions, times segments of the distance.
#[derive(Debug)]
pub(crate) struct Domain {
    elements: usize,
    /// For each ordered pair of elements.
    classes: Vec<u32>,
    /// Each class's sum of covalent radii.
    radii: Vec<f64>,
    /// From 0 to the cutoff.
    bounds: Vec<f64>,
}

/// Where an edge lies in a [`Domain`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Place {
    /// Its class and segment.
    pub piece: u32,
    /// How far through the segment it is, from 0 to 1.
    pub fraction: f64,
}

/// One class on one segment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Piece {
    pub radii: f64,
    pub start: f64,
    pub length: f64,
}

impl Domain {
    /// Sums of radii that differ by less than `resolution` are one class.
    pub fn new(program: &Program, resolution: f64) -> Self {
        let elements = program.elements.len();
        let radius = |element: usize| program.basis.transform.map_or(0.0, |_| program.basis.radii[element]);
        let sums: Vec<f64> =
            (0..elements * elements).map(|pair| radius(pair / elements) + radius(pair % elements)).collect();
        let mut radii = sums.clone();
        radii.sort_by(f64::total_cmp);
        radii.dedup_by(|later, first| *later - *first < resolution);
        let classes = sums.iter().map(|sum| radii.partition_point(|first| first <= sum) as u32 - 1).collect();

        // A spline cannot follow the jump in the second derivative at the joint of an envelope.
        let joint = match program.basis.envelope {
            Envelope::Xplor { start } => start,
            Envelope::Polynomial { .. } => 0.0,
        };
        let mut bounds = vec![0.0, SHORTEST.min(program.cutoff)];
        for end in [joint, program.cutoff] {
            let start = bounds[bounds.len() - 1];
            if end > start {
                let count = (end / start).log(SEGMENT).round().max(1.0) as usize;
                bounds.extend((0..count).rev().map(|left| end * (start / end).powf(left as f64 / count as f64)));
            }
        }
        Self { elements, classes, radii, bounds }
    }

    fn segments(&self) -> usize {
        self.bounds.len() - 1
    }

    pub(super) fn pieces(&self) -> usize {
        self.radii.len() * self.segments()
    }

    pub(super) fn piece(&self, index: u32) -> Piece {
        let (class, segment) = (index as usize / self.segments(), index as usize % self.segments());
        let start = self.bounds[segment];
        Piece { radii: self.radii[class], start, length: self.bounds[segment + 1] - start }
    }

    /// The place of an edge between two element indices.
    pub fn place(&self, elements: [usize; 2], distance: f64) -> Place {
        let segment = self.bounds[1..self.segments()].iter().filter(|&&bound| bound <= distance).count();
        let (start, end) = (self.bounds[segment], self.bounds[segment + 1]);
        let class = self.classes[elements[0] * self.elements + elements[1]];
        Place { piece: class * self.segments() as u32 + segment as u32, fraction: (distance - start) / (end - start) }
    }
}
