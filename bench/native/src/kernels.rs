//! Each float32 kernel on one tile of the MPA-0 shape in copper: 18 atoms, 78 edges each, 128 channels.
//!
//! A multiply-add counts as two operations, and only those on channels count.

use std::time::Duration;

use mlipd_fused::cpu::spline::{Knot, TERMS};
use mlipd_fused::cpu::{
    Activated, Buffer, Bundle, Coupling, EdgeGeometry, EdgeScratch, Edges, Form, Harmonics, InstructionSet, Matrix,
    Pass, Path, Polynomial, Store, silu,
};
use mlipd_fused::nesting::Monomial;
use serde_json::{Value, json};

use crate::repeat;

const ATOMS: usize = 18;
const NEIGHBOURS: usize = 78;
const CELL_ATOMS: usize = 108;
const WIDTH: usize = 128;
const INTERVALS: usize = 8;

struct Bench {
    isa: InstructionSet,
    random: fastrand::Rng,
    results: Vec<Value>,
}

pub fn all() -> Value {
    let mut results = Vec::new();
    for isa in InstructionSet::available().into_iter().filter(|isa| isa.to_string() != "plain") {
        let mut bench = Bench { isa, random: fastrand::Rng::with_seed(0), results };
        bench.product();
        [[0, 0, 0], [0, 3, 3], [1, 2, 3]].into_iter().for_each(|degrees| bench.convolution(degrees));
        bench.bundle();
        bench.polynomial();
        bench.activation();
        results = bench.results;
    }
    results.into()
}

impl Bench {
    fn numbers(&mut self, count: usize) -> Buffer<f32> {
        let mut buffer = Buffer::zeros(count);
        buffer.fill_with(|| self.random.f32() - 0.5);
        buffer
    }

    /// Takes the quickest tenth of the calls, which other users of the machine have disturbed least.
    fn time(&mut self, kernel: &str, operations: usize, work: impl FnMut()) {
        let seconds = repeat(Duration::from_millis(500), work);
        let gflops = operations as f64 / seconds[seconds.len() / 10] / 1e9;
        self.results.push(json!({ "kernel": kernel, "instruction_set": self.isa.to_string(), "gflops": gflops }));
    }

    fn product(&mut self) {
        let (isa, rows, weights) = (self.isa, 5 * ATOMS, self.numbers(WIDTH * WIDTH));
        let matrix = Matrix::new(isa, [WIDTH, WIDTH], |row, column| weights[row * WIDTH + column].into());
        let (input, mut output) = (self.numbers(rows * WIDTH), self.numbers(rows * WIDTH));
        let work = || matrix.apply(&input, &mut output, Store::Overwrite);
        self.time("Linear map", 2 * rows * WIDTH * WIDTH, work);
    }

    fn convolution(&mut self, degrees: [usize; 3]) {
        let [d1, d2, d3] = degrees.map(|l| 2 * l + 1);
        let allowed = |n: usize| Coupling::<f32>::allows(degrees, [n / (d2 * d3), n / d3 % d2, n % d3]);
        let constants: Vec<f64> = (0..d1 * d2 * d3).map(|n| if allowed(n) { 0.5 } else { 0.0 }).collect();
        let entries = (0..d1 * d3).filter(|n| (0..d2).any(|m2| allowed((n / d3 * d2 + m2) * d3 + n % d3))).count();
        let path = Path { coupling: Coupling::new(degrees, &constants), width: WIDTH, column: 0 };

        let [input, mut output, mut gradient] = [d1, d3, d1].map(|d| self.numbers(CELL_ATOMS * d * WIDTH));
        let (own, narrow) = (ATOMS * d1 * WIDTH, d1.min(d3));
        let angular = if d2 > 1 { 2 * entries + narrow } else { 0 };
        let operations = [2 * (5 + entries) + narrow, 2 * (9 + entries + 2 * d1 + 1) - d1 - 1 + angular];
        self.on_edges(&format!("Convolution {degrees:?}"), WIDTH, operations, |edges, pass| match pass {
            Pass::Forward => path.forward(edges, &input, &mut output[..ATOMS * d3 * WIDTH]),
            Pass::Backward => path.backward(edges, (&input[..own], &output), &mut gradient[..own]),
        });
    }

    /// The four paths from degree 1 that MACE and SevenNet share.
    fn bundle(&mut self) {
        let (bundle, own) = (Bundle::new(Form::VectorEven, WIDTH, 0), ATOMS * 3 * WIDTH);
        let [input, mut gradient] = [3, 3].map(|d| self.numbers(CELL_ATOMS * d * WIDTH));
        let mut outputs = [3, 1, 5, 3].map(|d| self.numbers(CELL_ATOMS * d * WIDTH));
        // Of these, the four splines take 40 and 72.
        self.on_edges("Bundle of four paths", 4 * WIDTH, [88, 191], |edges, pass| match pass {
            Pass::Forward => {
                let mut parts = outputs.each_mut().map(|output| {
                    let part = output.len() / CELL_ATOMS * ATOMS;
                    &mut output[..part]
                });
                bundle.forward(edges, &input, &mut parts);
            }
            Pass::Backward => {
                bundle.backward(
                    edges,
                    (&input[..own], &outputs.each_ref().map(|output| &output[..])),
                    &mut gradient[..own],
                );
            }
        });
    }

    /// Times both passes of a kernel that reads some `columns`, and takes some `operations` for an edge and a channel.
    fn on_edges(
        &mut self,
        name: &str,
        columns: usize,
        operations: [usize; 2],
        mut work: impl FnMut(&mut Edges<f32>, Pass),
    ) {
        let (offsets, count): (Vec<usize>, _) =
            ((0..=ATOMS).map(|atom| atom * NEIGHBOURS).collect(), ATOMS * NEIGHBOURS);
        let neighbours: Vec<u32> = (0..count).map(|_| self.random.u32(..CELL_ATOMS as u32)).collect();
        let (directions, lengths) = (vec![[0.6, 0.0, 0.8]; count], vec![3.0; count]);
        let geometry =
            EdgeGeometry { offsets: &offsets, neighbours: &neighbours, directions: &directions, lengths: &lengths };
        let (table, harmonics) = (self.numbers(INTERVALS * TERMS * columns), Harmonics::new(3));
        let knot = |edge: usize| {
            let rank = edge % NEIGHBOURS * INTERVALS / NEIGHBOURS;
            Knot { interval: &table[rank * TERMS * columns..], t: 0.3, rate: 1.0, rank: rank as u32 }
        };
        let knots: Vec<_> = (0..count).map(knot).collect();
        for ((pass, way), operations) in
            [(Pass::Forward, "forward"), (Pass::Backward, "backward")].into_iter().zip(operations)
        {
            let mut scratch = EdgeScratch::default();
            let mut edges = Edges::new((self.isa, pass), geometry, &harmonics, (knots.clone(), columns), &mut scratch);
            self.time(&format!("{name}, {way}"), count * WIDTH * operations, || work(&mut edges, pass));
        }
    }

    /// A cubic in 16 components with a quarter of its monomials, about as many as MACE's has for one output.
    fn polynomial(&mut self) {
        let triples = (0..16).flat_map(|a| (a..16).flat_map(move |b| (b..16).map(move |c| vec![a, b, c])));
        let monomials = triples.filter(|_| self.random.u8(..4) == 0).map(|factors| Monomial { output: 0, factors });
        let (isa, polynomial) = (self.isa, Polynomial::new(&[16], 1, WIDTH, monomials));
        let terms = polynomial.monomials().len() * WIDTH;
        let [coefficients, input, mut gradient, mut output] =
            [terms, ATOMS * 16 * WIDTH, ATOMS * 16 * WIDTH, ATOMS * WIDTH].map(|count| self.numbers(count));
        let work = || polynomial.forward(isa, &coefficients, &[&input], &mut output);
        self.time("Polynomial, forward", 2 * ATOMS * terms, work);
        let work = || polynomial.backward(isa, &coefficients, (&[&input], &output), &mut [&mut gradient]);
        self.time("Polynomial, backward", 4 * ATOMS * terms, work);
    }

    fn activation(&mut self) {
        let (isa, [input, mut values, mut slopes]) = (self.isa, [(); 3].map(|()| self.numbers(ATOMS * WIDTH)));
        let work = || silu(isa, 1.0, &input, Activated { values: &mut values, slopes: &mut slopes });
        // The exponential takes 22, and the value and the slope 9 more.
        self.time("SiLU", 31 * ATOMS * WIDTH, work);
    }
}
