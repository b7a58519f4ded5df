//! Times one case of `bench/library.py` for each line that it reads, on the arrays of the working directory.

use std::fs::File;
use std::io::BufReader;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use burn_autodiff::Autodiff;
use burn_core::module::{Module, Param};
use burn_flex::{Flex, FlexDevice};
use burn_tensor::{Tensor, TensorData};
use mlipd_kernels::{
    DensePolynomial, Direction, Index, Options, SegmentedPolynomial, SparsePolynomial, TriangleUpdateConfig,
};
use serde_json::{Value, from_value, json};

type B = Autodiff<Flex>;

/// One call, and what it gives.
type Work = Box<dyn Fn() -> Result<Vec<Tensor<Flex, 1>>>>;

fn read<const D: usize>(name: &str) -> Result<Tensor<B, D>> {
    let file = npyz::NpyFile::new(BufReader::new(File::open(format!("{name}.npy"))?))?;
    let shape = Vec::from_iter(file.shape().iter().map(|&extent| extent as usize));
    Ok(Tensor::from_data(TensorData::new(file.into_vec::<f32>()?, shape), &FlexDevice))
}

fn flat<const D: usize>(tensor: Tensor<Flex, D>) -> Tensor<Flex, 1> {
    tensor.reshape([-1])
}

fn tensor_product(case: &Value) -> Result<Work> {
    let irreps = |key: &str| anyhow::Ok(case[key].as_str().context("irreps are text")?.parse()?);
    let harmonics = irreps("second")?;
    let (product, _) =
        SegmentedPolynomial::channelwise_tensor_product(&irreps("first")?, &harmonics, Some(&harmonics))?;
    let (inputs, pull) =
        ([read("weights")?, read("first")?, read("second")?].map(Tensor::inner), read("pull")?.inner());
    let mut options = Options::default();
    if case["graph"] == true {
        let index = |name: &str| anyhow::Ok(Index::from_tensor(read::<1>(name)?.int(), inputs[1].dims()[0])?);
        options = options.index_input(1, &index("senders")?).index_output(0, &index("receivers")?);
    }
    let wanted = if case["backward"] == true { 3 } else { 0 };
    Ok(Box::new(move || {
        let mut results = product.evaluate(&inputs, &options)?;
        for input in 0..wanted {
            results.push(product.gradient(input, &inputs, std::slice::from_ref(&pull), &options)?);
        }
        Ok(results.into_iter().map(flat).collect())
    }))
}

fn polynomial(case: &Value) -> Result<Work> {
    let (points, coefficients, backward) =
        (read::<2>("points")?.inner(), read("coefficients")?.inner(), case["backward"] == true);
    macro_rules! work {
        ($polynomial:expr) => {{
            let polynomial = $polynomial;
            Box::new(move || {
                let gradient = backward.then(|| polynomial.gradient(points.clone())).transpose()?;
                Ok([polynomial.evaluate(points.clone())?].into_iter().chain(gradient.map(flat)).collect())
            })
        }};
    }
    Ok(match case["degree"].as_u64() {
        Some(degree) => work!(DensePolynomial::new(points.dims()[1], degree as usize, coefficients)?),
        None => work!(SparsePolynomial::new(points.dims()[1], from_value(case["terms"].clone())?, coefficients)?),
    })
}

fn triangle(case: &Value) -> Result<Work> {
    let (pairs, mask, pull) = (read::<4>("pairs")?, read::<3>("mask")?, read::<4>("pull")?);
    let direction = if case["incoming"] == true { Direction::Incoming } else { Direction::Outgoing };
    let mut update = TriangleUpdateConfig::new(pairs.dims()[3], pairs.dims()[3], direction).init::<B>(&FlexDevice)?;
    for (name, layer) in [
        ("left_projection", &mut update.left_projection),
        ("left_gate", &mut update.left_gate),
        ("right_projection", &mut update.right_projection),
        ("right_gate", &mut update.right_gate),
        ("output_projection", &mut update.output_projection),
        ("output_gate", &mut update.output_gate),
    ] {
        layer.weight = Param::from_tensor(read(name)?);
        layer.bias = Some(Param::from_tensor(read(&format!("{name}_bias"))?));
    }
    if case["backward"] != true {
        let update = update.no_grad();
        return Ok(Box::new(move || Ok(vec![flat(update.forward(pairs.clone(), Some(mask.clone()))?.inner())])));
    }
    Ok(Box::new(move || {
        let pairs = pairs.clone().detach().require_grad();
        let output = update.forward(pairs.clone(), Some(mask.clone()))?;
        let gradients = (output.clone() * pull.clone()).sum().backward();
        let by_pairs = pairs.grad(&gradients).context("the pairs are tracked")?;
        let by_gate = update.left_gate.weight.grad(&gradients).context("the weights are tracked")?;
        Ok(vec![flat(output.inner()), flat(by_pairs), flat(by_gate)])
    }))
}

fn main() -> Result<()> {
    let case: Value = serde_json::from_reader(File::open("case.json")?)?;
    let work = match case["kind"].as_str() {
        Some("tensor product") => tensor_product(&case)?,
        Some("polynomial") => polynomial(&case)?,
        Some("triangle") => triangle(&case)?,
        other => bail!("there is no case {other:?}"),
    };
    for (number, result) in work()?.into_iter().enumerate() {
        npyz::to_file_1d(format!("ours-{number}.npy"), result.into_data().iter::<f32>())?;
    }
    for line in std::io::stdin().lines() {
        let (end, mut seconds) = (Instant::now() + Duration::from_secs_f64(line?.parse()?), Vec::new());
        while seconds.is_empty() || Instant::now() < end {
            let start = Instant::now();
            std::hint::black_box(work()?);
            seconds.push(start.elapsed().as_secs_f64());
        }
        println!("{}", json!({ "seconds": seconds }));
    }
    Ok(())
}
