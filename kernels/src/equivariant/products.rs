//! Linear maps and tensor products. With inputs and weights of variance 1, each output has the variance 1.

use mlipd_so3::{Irrep, wigner};

use super::Irreps;
use crate::error::{Result, ensure};
use crate::{Operand, Path, Product, SegmentedPolynomial};

/// A block of some irreps.
#[derive(Clone, Copy)]
struct Block {
    segment: usize,
    channels: usize,
    irrep: Irrep,
}

fn blocks(irreps: &Irreps) -> impl Iterator<Item = Block> {
    irreps.0.iter().enumerate().map(|(segment, &(channels, irrep))| Block { segment, channels, irrep })
}

fn pairs(first: &Irreps, second: &Irreps) -> Vec<[Block; 2]> {
    blocks(first).flat_map(|a| blocks(second).map(move |b| [a, b])).collect()
}

fn coupling(irreps: [Irrep; 3]) -> Vec<f64> {
    wigner::coupling(irreps.map(|irrep| irrep.degree))
}

/// Weights and a product for ways that each mix all channels of some blocks into all of the last, an output's.
fn mixing<const N: usize>(
    subscripts: &str,
    ways: &[[Block; N]],
    constants: impl Fn(&[Block; N]) -> Vec<f64>,
) -> (Operand, Product) {
    let path = |(weights, way): (usize, &[Block; N])| {
        let alike = ways.iter().filter(|other| other[N - 1].segment == way[N - 1].segment);
        let summed: f64 =
            alike.map(|other| other[..N - 1].iter().map(|block| block.channels as f64).product::<f64>()).sum();
        let constants = Vec::from_iter(constants(way).into_iter().map(|value| value / summed.sqrt()));
        Path::new([&[weights][..], &way.map(|block| block.segment)].concat(), constants)
    };
    let weights = Operand::new(ways.iter().map(|way| way.map(|block| block.channels)));
    (weights, Product::new(subscripts, Vec::from_iter(0..N), 0, ways.iter().enumerate().map(path).collect()))
}

impl SegmentedPolynomial {
    /// From (weights, input) to the output: a matrix `[input channel][output channel]` for each two blocks of one irrep.
    pub fn linear(input: &Irreps, output: &Irreps) -> Result<Self> {
        let mut ways = pairs(input, output);
        ways.retain(|[from, to]| from.irrep == to.irrep);
        ensure!(!ways.is_empty(), Definition, "{input} and {output} have no irrep in common");
        let (weights, product) = mixing("uv,iu,iv", &ways, |_| vec![1.0]);
        Self::new(vec![weights, input.operand()], vec![output.operand()], vec![product])
    }

    /// From (weights, first, second) to the output: weights `[u][v][w]` for the channels of each three blocks that couple.
    pub fn fully_connected_tensor_product(first: &Irreps, second: &Irreps, output: &Irreps) -> Result<Self> {
        let triples = pairs(first, second).into_iter().flat_map(|[a, b]| blocks(output).map(move |c| [a, b, c]));
        let ways = Vec::from_iter(triples.filter(|[a, b, c]| a.irrep.times(b.irrep).any(|irrep| irrep == c.irrep)));
        ensure!(!ways.is_empty(), Definition, "{first} times {second} has no irrep of {output}");
        let (weights, product) = mixing("uvw,iu,jv,kw+ijk", &ways, |way| coupling(way.map(|block| block.irrep)));
        Self::new(vec![weights, first.operand(), second.operand()], vec![output.operand()], vec![product])
    }

    /// From (weights, first, second) to a block of u × v channels for each way to couple a block of u with one of v.
    /// Each of those channels has one weight.
    ///
    /// Only the irreps of `keep` are made, if it is given. The blocks are sorted by degree, the parity of the
    /// harmonics first, and are returned too.
    pub fn channelwise_tensor_product(
        first: &Irreps,
        second: &Irreps,
        keep: Option<&Irreps>,
    ) -> Result<(Self, Irreps)> {
        let all =
            pairs(first, second).into_iter().flat_map(|[a, b]| a.irrep.times(b.irrep).map(move |irrep| (a, b, irrep)));
        let kept = |irrep: Irrep| keep.is_none_or(|keep| blocks(keep).any(|block| block.irrep == irrep));
        let mut ways = Vec::from_iter(all.filter(|(.., irrep)| kept(*irrep)));
        ensure!(!ways.is_empty(), Definition, "{first} times {second} has none of the irreps to keep");
        ways.sort_by_key(|&(.., irrep)| (irrep.degree, irrep != Irrep::harmonic(irrep.degree)));
        let irreps = Irreps::new(ways.iter().map(|&(a, b, irrep)| (a.channels * b.channels, irrep)).collect())?;
        let weights = Operand::new(ways.iter().map(|(a, b, _)| [a.channels, b.channels]));
        let output = Operand::new(ways.iter().map(|(a, b, irrep)| [irrep.components(), a.channels, b.channels]));
        let path = |(way, &(a, b, irrep)): (usize, &(Block, Block, Irrep))| {
            Path::new([way, a.segment, b.segment, way], coupling([a.irrep, b.irrep, irrep]))
        };
        let product = Product::new("uv,iu,jv,kuv+ijk", [0, 1, 2], 0, ways.iter().enumerate().map(path).collect());
        Ok((Self::new(vec![weights, first.operand(), second.operand()], vec![output], vec![product])?, irreps))
    }
}
