//! The triangle multiplicative update: algorithms 11 and 12 in the supplement of Jumper and others, Nature 596, 583 (2021).

use burn_core as burn;
use burn_core::config::Config;
use burn_core::module::Module;
use burn_nn::{LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn_tensor::backend::Backend;
use burn_tensor::{FloatDType, Tensor};

use crate::KernelBackend;
use crate::backend::{Gate, Transposed, precision, primitive, tensor};
use crate::error::{self, MAX_NUMBERS, ensure, numbers};

/// Which two edges of a triangle update the third, from i to j.
#[derive(Config, Debug, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Those from i and from j to each k.
    Outgoing,
    /// Those from each k to i and to j.
    Incoming,
}

/// The settings of a [`TriangleUpdate`].
#[derive(Config, Debug)]
#[non_exhaustive]
pub struct TriangleUpdateConfig {
    /// The channels of a pair, in and out.
    pub channels: usize,
    /// The channels of the products.
    pub hidden: usize,
    /// Which edges are multiplied.
    pub direction: Direction,
    /// Whether the linear maps have biases, as in AlphaFold 2.
    #[config(default = true)]
    pub bias: bool,
    /// What the normalisations add to a variance.
    #[config(default = 1e-5)]
    pub epsilon: f64,
}

impl TriangleUpdateConfig {
    /// A module with burn's default random weights.
    pub fn init<B: Backend>(&self, device: &B::Device) -> error::Result<TriangleUpdate<B>> {
        let &Self { channels, hidden, bias, epsilon, .. } = self;
        let fits = channels > 0 && hidden > 0 && numbers(&[channels, channels.max(hidden)]).is_some();
        ensure!(fits, Definition, "a triangle update cannot have {channels} channels and {hidden} hidden ones");
        ensure!(epsilon > 0.0 && epsilon.is_finite(), Definition, "epsilon is {epsilon}, and must be positive");
        let linear = |inputs, outputs| LinearConfig::new(inputs, outputs).with_bias(bias).init(device);
        let norm = |channels| LayerNormConfig::new(channels).with_epsilon(epsilon).init(device);
        Ok(TriangleUpdate {
            input_norm: norm(channels),
            left_projection: linear(channels, hidden),
            left_gate: linear(channels, hidden),
            right_projection: linear(channels, hidden),
            right_gate: linear(channels, hidden),
            output_norm: norm(hidden),
            output_projection: linear(hidden, channels),
            output_gate: linear(channels, channels),
            definition: self.clone(),
        })
    }
}

/// The triangle multiplicative update of AlphaFold 2. With z the normalised pairs:
///
/// ```text
/// a = mask × sigmoid(left_gate(z)) × left_projection(z), and b likewise from the right
/// t[i, j] = Σₖ a[i, k] b[j, k] (outgoing) or Σₖ a[k, i] b[k, j] (incoming)
/// update = sigmoid(output_gate(z)) × output_projection(output_norm(t))
/// ```
///
/// The layers only hold the parameters, for records, optimisers and weights from elsewhere.
#[derive(Module, Debug)]
#[allow(missing_docs)]
pub struct TriangleUpdate<B: Backend> {
    pub input_norm: LayerNorm<B>,
    pub left_projection: Linear<B>,
    pub left_gate: Linear<B>,
    pub right_projection: Linear<B>,
    pub right_gate: Linear<B>,
    pub output_norm: LayerNorm<B>,
    pub output_projection: Linear<B>,
    pub output_gate: Linear<B>,
    // Records have a place for each field, so whatever else it needs goes inside this one.
    #[module(skip)]
    definition: TriangleUpdateConfig,
}

/// A linear map, with its name and the normalisation before it.
type Layer<'a, B> = (&'a str, &'a LayerNorm<B>, &'a Linear<B>);

impl<B: KernelBackend> TriangleUpdate<B> {
    /// The update of `pairs`, which are `[batch, n, n, channels]`. It has their shape and type, and is not added to them.
    ///
    /// The mask is `[batch, n, n]`, with 1 for the pairs that count and 0 for padding. It gets no gradient.
    pub fn forward(&self, pairs: Tensor<B, 4>, mask: Option<Tensor<B, 3>>) -> error::Result<Tensor<B, 4>> {
        let ([channels, hidden], shape @ [batch, points, ..]) = (self.left_projection.weight.dims(), pairs.dims());
        let fits = shape == [batch.max(1), points.max(1), points, channels];
        ensure!(fits, Shape, "the pairs have the shape {shape:?}, and must be [batch, n, n, {channels}] and not empty");
        let fits = numbers(&[batch, points, points, channels.max(hidden)]).is_some();
        ensure!(fits, Shape, "pairs of the shape {shape:?} need a tensor of over {MAX_NUMBERS} numbers");
        if let Some(given) = mask.as_ref().map(Tensor::dims) {
            ensure!(given == shape[..3], Shape, "the mask has the shape {given:?}, and the pairs {shape:?}");
        }
        let (rows, storage, weight) = (batch * points * points, pairs.dtype(), self.left_projection.weight.val());
        let kinds = [(pairs.device(), storage), (weight.device(), weight.dtype())];
        let math = precision::<B>(kinds.into_iter().chain(mask.iter().map(|mask| (mask.device(), storage))), None)?;

        let pairs = pairs.cast(math).reshape([rows, channels]);
        let mask = mask.map(|mask| primitive(mask.cast(math).reshape([rows, 1])));
        let gated = |sources: &[&Tensor<B, 2>], layers: [Layer<B>; 2], outputs, mask| {
            let [(value, value_bias), (gate, gate_bias)] = [
                folded(layers[0], [sources[0].dims()[1], outputs], math)?,
                folded(layers[1], [channels, outputs], math)?,
            ];
            let sources = sources.iter().map(|&source| primitive(source.clone())).collect();
            let (weights, biases) = ([value, gate].map(primitive), [value_bias, gate_bias].map(primitive));
            error::Result::Ok(tensor::<B, 2>(B::mlipd_gate(Gate {
                sources,
                weights,
                biases,
                mask,
                epsilon: self.definition.epsilon,
            })))
        };
        let input = &self.input_norm;
        let left = [("left_projection", input, &self.left_projection), ("left_gate", input, &self.left_gate)];
        let right = [("right_projection", input, &self.right_projection), ("right_gate", input, &self.right_gate)];
        let factors = [gated(&[&pairs], left, hidden, mask.clone())?, gated(&[&pairs], right, hidden, mask)?];
        let factors = factors.map(|factor| primitive(factor.reshape([batch, points, points, hidden])));
        let products = tensor::<B, 4>(B::mlipd_triangle(
            factors,
            Transposed([self.definition.direction == Direction::Incoming; 2]),
        ));
        let last = [
            ("output_projection", &self.output_norm, &self.output_projection),
            ("output_gate", input, &self.output_gate),
        ];
        Ok(gated(&[&products.reshape([rows, hidden]), &pairs], last, channels, None)?.reshape(shape).cast(storage))
    }
}

/// The weights and the bias of a linear map, with the gain and the shift of its normalisation multiplied in.
fn folded<B: Backend>(
    (name, norm, linear): Layer<B>,
    shape @ [inputs, outputs]: [usize; 2],
    math: FloatDType,
) -> error::Result<(Tensor<B, 2>, Tensor<B, 2>)> {
    let given = linear.weight.dims();
    ensure!(
        given == shape && !shape.contains(&0),
        Shape,
        "the weight of {name} has the shape {given:?}, not {shape:?}"
    );
    let weights = linear.weight.val().cast(math);
    let vector = |what: &str, values: Tensor<B, 1>, shape: [usize; 2]| {
        let ([given], needed) = (values.dims(), shape[0] * shape[1]);
        ensure!(given == needed, Shape, "the {what} {name} has {given} numbers, not {needed}");
        Ok(values.cast(math).reshape(shape))
    };
    let mut bias = match &linear.bias {
        Some(bias) => vector("bias of", bias.val(), [1, outputs])?,
        None => Tensor::zeros([1, outputs], (&weights.device(), math.into())),
    };
    if let Some(shift) = &norm.beta {
        bias = bias + (vector("beta before", shift.val(), [inputs, 1])? * weights.clone()).sum_dim(0);
    }
    Ok((vector("gamma before", norm.gamma.val(), [inputs, 1])? * weights, bias))
}
