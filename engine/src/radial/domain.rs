//! How pairs of elements and distances are cut into the pieces that are tabulated separately.

use mlipd_atoms::Structure;
use mlipd_models::Program;
use mlipd_models::program::{Envelope, Kind};

/// No bond is shorter than this many Å, and some transforms have no derivative at zero.
const SHORTEST: f64 = 0.5;

/// About the ratio of a segment's end to its start. Each gets as many intervals as it needs, and trained networks
/// are roughest at short distances.
const SEGMENT: f64 = 1.4;

/// Classes of pairs that share their radial functions, times segments of the distance.
#[derive(Debug)]
pub(crate) struct Domain {
    elements: usize,
    heads: usize,
    /// Whether a network reads the elements. Each ordered pair is then a class of its own.
    pub directed: bool,
    /// The most that a structure may have, and still use tables.
    most_elements: usize,
    /// For each ordered pair of elements.
    classes: Vec<u32>,
    /// Each class's sum of covalent radii.
    radii: Vec<f64>,
    /// From 0 to the cutoff.
    bounds: Vec<f64>,
}

/// Where an edge lies in a [`Domain`].
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Place {
    /// Its class and segment, as one number.
    pub by_class: u32,
    /// Its head, both elements and segment, as one number.
    pub by_kinds: u32,
    /// How far through the segment it is, from 0 to 1.
    pub fraction: f64,
}

impl Place {
    /// The same, for an edge that goes through the networks themselves.
    pub fn untabulated(self) -> Self {
        Self { by_class: u32::MAX, ..self }
    }

    pub fn is_tabulated(&self) -> bool {
        self.by_class != u32::MAX
    }
}

/// One pair on one segment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece {
    /// Of the centre and the neighbour.
    pub kinds: [Kind; 2],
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
        let (directed, mut classes) = (Self::is_directed(program), Vec::from_iter(0..sums.len() as u32));
        if !directed {
            radii.sort_by(f64::total_cmp);
            radii.dedup_by(|later, first| *later - *first < resolution);
            classes = sums.iter().map(|sum| radii.partition_point(|first| first <= sum) as u32 - 1).collect();
        }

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
        Self { elements, heads: program.heads.len(), directed, most_elements: elements, classes, radii, bounds }
    }

    /// The same, where the tables of only so many ordered pairs fit in memory.
    pub fn within(self, pairs: usize) -> Self {
        if self.directed { Self { most_elements: pairs.isqrt().max(1), ..self } } else { self }
    }

    /// Whether a structure's edges use tables. Those of too many elements would be built anew for every call.
    pub fn tabulates(&self, structure: &Structure) -> bool {
        let present = || structure.numbers().iter().fold(0u128, |set, &number| set | 1 << number).count_ones();
        self.elements <= self.most_elements || present() as usize <= self.most_elements
    }

    /// Whether the two directions of a pair have different functions.
    pub fn is_directed(program: &Program) -> bool {
        program.graph.networks.iter().any(|network| network.ends.is_some())
    }

    fn segments(&self) -> usize {
        self.bounds.len() - 1
    }

    /// How many values [`Place::by_class`] and [`Place::by_kinds`] take.
    pub(super) fn pieces(&self) -> [usize; 2] {
        [self.radii.len(), self.heads * self.classes.len()].map(|pairs| pairs * self.segments())
    }

    pub fn piece(&self, place: &Place) -> Piece {
        let (pair, segment) = (place.by_kinds as usize / self.segments(), place.by_kinds as usize % self.segments());
        let (head, pair) = (pair / self.classes.len(), pair % self.classes.len());
        let kinds = [pair / self.elements, pair % self.elements].map(|element| Kind { head, element });
        let (radii, start) = (self.radii[self.classes[pair] as usize], self.bounds[segment]);
        Piece { kinds, radii, start, length: self.bounds[segment + 1] - start }
    }

    /// The place of an edge from a centre to a neighbour of some element index.
    pub fn place(&self, centre: Kind, neighbour: usize, distance: f64) -> Place {
        let segment = self.bounds[1..self.segments()].iter().filter(|&&bound| bound <= distance).count();
        let (start, end) = (self.bounds[segment], self.bounds[segment + 1]);
        self.locate(centre, neighbour, segment, (distance - start) / (end - start))
    }

    /// The place of the same pair from its other end.
    pub fn reversed(&self, place: &Place) -> Place {
        let ([centre, neighbour], segment) = (self.piece(place).kinds, place.by_kinds as usize % self.segments());
        let reversed = self.locate(neighbour, centre.element, segment, place.fraction);
        if place.is_tabulated() { reversed } else { reversed.untabulated() }
    }

    fn locate(&self, centre: Kind, neighbour: usize, segment: usize, fraction: f64) -> Place {
        let pair = centre.element * self.elements + neighbour;
        let [by_class, by_kinds] = [self.classes[pair] as usize, centre.head * self.classes.len() + pair]
            .map(|index| (index * self.segments() + segment) as u32);
        Place { by_class, by_kinds, fraction }
    }
}
