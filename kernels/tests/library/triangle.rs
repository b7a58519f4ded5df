//! The triangle update against the formula in NumPy, and against the same in burn's own operations.

use burn_autodiff::Autodiff;
use burn_core::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn_core::record::{FullPrecisionSettings, NamedMpkBytesRecorder, Record, Recorder};
use burn_flex::Flex;
use burn_tensor::activation::sigmoid;
use burn_tensor::backend::{AutodiffBackend, Backend};
use burn_tensor::{DType, Tensor};
use fastrand::Rng;
use mlipd_kernels::{Direction, KernelBackend, SparsePolynomial, TriangleUpdate, TriangleUpdateConfig};

use crate::arrays::{On, cases, close, cpu, flat, gpu, tracked, values};

/// Replaces each parameter by what a function gives for its name and its shape.
struct Replace<'a, B: Backend>(Vec<String>, &'a On<B>, &'a mut dyn FnMut(&str, usize) -> Vec<f64>);

impl<B: Backend> ModuleMapper<Autodiff<B>> for Replace<'_, B> {
    fn enter_module(&mut self, name: &str, _: &str) {
        self.0.push(name.into());
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.0.pop();
    }

    fn map_float<const D: usize>(&mut self, old: Param<Tensor<Autodiff<B>, D>>) -> Param<Tensor<Autodiff<B>, D>> {
        let shape = old.lazy_shape();
        Param::from_tensor(Tensor::from_inner(
            self.1.tensor(self.2(&self.0.join("."), shape.num_elements()), shape.dims()),
        ))
    }
}

/// The gradient by each parameter in turn.
struct Gradients<'a, B: AutodiffBackend>(&'a B::Gradients, Vec<Tensor<B::InnerBackend, 1>>);

impl<B: AutodiffBackend> ModuleVisitor<B> for Gradients<'_, B> {
    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<B, D>>) {
        self.1.push(parameter.grad(self.0).unwrap().reshape([-1]));
    }
}

/// The output, the gradient by the pairs, and that by each parameter.
fn results<B: Backend>(
    update: &TriangleUpdate<Autodiff<B>>,
    pairs: Tensor<B, 4>,
    pull: Tensor<B, 4>,
    forward: impl Fn(Tensor<Autodiff<B>, 4>) -> Tensor<Autodiff<B>, 4>,
) -> Vec<Tensor<B, 1>> {
    let pairs = tracked(pairs);
    let output = forward(pairs.clone());
    let gradients = (output.clone() * Tensor::from_inner(pull)).backward();
    let first = [output.inner(), pairs.grad(&gradients).unwrap()].map(|tensor| tensor.reshape([-1]));
    let mut visitor = Gradients::<Autodiff<B>>(&gradients, first.into());
    update.visit(&mut visitor);
    visitor.1
}

fn it_agrees_with_numpy<B: KernelBackend>(on: &On<B>) {
    for case in cases("triangle") {
        let (pairs, mut expected) =
            (on.read::<4>(&case["given"]["pairs"]), vec![&case["output"], &case["gradients"]["pairs"]]);
        let direction = if case["incoming"] == true { Direction::Incoming } else { Direction::Outgoing };
        let settings = TriangleUpdateConfig::new(pairs.dims()[3], case["hidden"].as_u64().unwrap() as usize, direction);
        let mask = case["mask"].is_array().then(|| Tensor::from_inner(on.read(&case["mask"])));
        let update = settings.with_bias(mask.is_some()).init(&on.0).unwrap().map(&mut Replace(
            Vec::new(),
            on,
            &mut |name, _| {
                expected.push(&case["gradients"][name]);
                flat(&case["given"][name])
            },
        ));
        let found =
            results(&update, pairs, on.read(&case["pull"]), |pairs| update.forward(pairs, mask.clone()).unwrap());
        assert_eq!(found.len(), 1 + case["gradients"].as_object().unwrap().len());
        found
            .iter()
            .zip(expected)
            .enumerate()
            .for_each(|(at, (found, expected))| on.check(found, &flat(expected), &format!("result {at}")));
    }
}

fn plain<B: Backend>(
    update: &TriangleUpdate<B>,
    pairs: Tensor<B, 4>,
    mask: Tensor<B, 3>,
    direction: Direction,
) -> Tensor<B, 4> {
    let z = update.input_norm.forward(pairs);
    let [a, b] = [(&update.left_gate, &update.left_projection), (&update.right_gate, &update.right_projection)].map(
        |(gate, projection)| {
            (sigmoid(gate.forward(z.clone())) * projection.forward(z.clone()) * mask.clone().unsqueeze_dim(3))
                .permute([0, 3, 1, 2])
        },
    );
    let products = if direction == Direction::Outgoing { a.matmul(b.transpose()) } else { a.transpose().matmul(b) };
    sigmoid(update.output_gate.forward(z))
        * update.output_projection.forward(update.output_norm.forward(products.permute([0, 2, 3, 1])))
}

#[test]
fn on_a_cpu_it_agrees_with_numpy() {
    [DType::F64, DType::F32].map(|dtype| On::<Flex>(Default::default(), dtype)).iter().for_each(it_agrees_with_numpy);
}

#[test]
fn on_a_cpu_any_size_agrees_with_plain_operations() {
    let (random, on) = (&mut Rng::with_seed(0), cpu());
    for (shape, hidden, direction) in [
        ([1, 1, 1, 2], 3, Direction::Outgoing),
        ([2, 18, 18, 3], 9, Direction::Incoming),
        ([1, 6, 6, 35], 16, Direction::Outgoing),
        ([3, 2, 2, 8], 41, Direction::Incoming),
    ] {
        let update = TriangleUpdateConfig::new(shape[3], hidden, direction).init(&on.0).unwrap();
        let update = update.map(&mut Replace(Vec::new(), &on, &mut |_, count| values(&on.random(random, [count]))));
        let (pairs, pull) = (on.random(random, shape), on.random(random, shape));
        let mask = Tensor::<Autodiff<Flex>, 3>::from_inner(on.random(random, [shape[0], shape[1], shape[2]]));
        let found =
            results(&update, pairs.clone(), pull.clone(), |pairs| update.forward(pairs, Some(mask.clone())).unwrap());
        let expected = results(&update, pairs, pull, |pairs| plain(&update, pairs, mask.clone(), direction));
        found
            .iter()
            .zip(&expected)
            .for_each(|(found, expected)| close(&values(found), &values(expected), 1e-10, &format!("{shape:?}")));
    }
}

#[test]
fn a_record_brings_it_back_and_half_precision_stays_half() {
    let (settings, device) = (TriangleUpdateConfig::new(4, 3, Direction::Outgoing), &cpu().0);
    let pairs = cpu().random(&mut Rng::with_seed(0), [1, 3, 3, 4]).cast(DType::F32);
    let (update, recorder) =
        (settings.init::<Flex>(device).unwrap(), NamedMpkBytesRecorder::<FullPrecisionSettings>::new());
    let expected = values(&update.forward(pairs.clone(), None).unwrap());
    let bytes = Recorder::<Flex>::record(&recorder, update.into_record(), ()).unwrap();
    let again = settings.init::<Flex>(device).unwrap().load_record(recorder.load(bytes, device).unwrap());
    assert_eq!(values(&again.forward(pairs.clone(), None).unwrap()), expected);
    let half = again.forward(pairs.cast(DType::F16), None).unwrap();
    assert_eq!(half.dtype(), DType::F16);
    close(&values(&half), &expected, 1e-3, "half precision");
}

/// Some of burn's formats go by the names of the fields, and some by their places.
#[test]
fn records_keep_their_fields() {
    fn fields(module: impl Module<Flex>) -> String {
        let item = serde_json::to_string_pretty(&module.into_record().into_item::<FullPrecisionSettings>()).unwrap();
        Vec::from_iter(item.lines().filter_map(|line| line.strip_prefix("  \"")?.split('"').next())).join(" ")
    }
    let sparse = SparsePolynomial::<Flex>::random(1, &[1], 0, &cpu().0).unwrap();
    assert_eq!([fields(sparse.to_dense().unwrap()), fields(sparse)], ["coefficients definition"; 2]);
    assert_eq!(
        fields(TriangleUpdateConfig::new(1, 1, Direction::Outgoing).init(&cpu().0).unwrap()),
        "input_norm left_projection left_gate right_projection right_gate output_norm output_projection output_gate definition"
    );
}

#[test]
fn a_gate_that_is_not_a_number_shows() {
    let mut update = TriangleUpdateConfig::new(4, 3, Direction::Outgoing).init::<Flex>(&cpu().0).unwrap();
    update.output_gate.bias = Some(Param::from_data([f32::NAN, 0.0, 1e30, -1e30], &cpu().0));
    let output = values(&update.forward(cpu().random(&mut Rng::with_seed(0), [1, 1, 1, 4]), None).unwrap());
    assert_eq!(Vec::from_iter(output.iter().map(|value| value.is_finite())), [false, true, true, true]);
}

#[test]
#[ignore = "tuning its products takes minutes on the software device; `make test-heavy` runs it"]
fn on_a_gpu_it_agrees_with_numpy() {
    it_agrees_with_numpy(&gpu().unwrap());
}

#[test]
#[ignore = "the last test runs it, in a folder for what burn tunes"]
fn on_a_gpu_wide_rows_agree_with_the_cpu() {
    let on = gpu().unwrap();
    let (random, cpu) = (&mut Rng::with_seed(0), cpu());
    // More channels than a cube has units.
    let (settings, pairs) =
        (TriangleUpdateConfig::new(131, 131, Direction::Outgoing), cpu.random(random, [1, 5, 5, 131]));
    let draw = |_: &str, count| {
        Vec::from_iter(values(&cpu.random(&mut Rng::with_seed(count as u64), [count])).iter().map(|value| value / 4.0))
    };
    let expected = settings
        .init(&cpu.0)
        .unwrap()
        .map(&mut Replace(Vec::new(), &cpu, &mut { draw }))
        .forward(Tensor::from_inner(pairs.clone()), None);
    let found = settings
        .init(&on.0)
        .unwrap()
        .map(&mut Replace(Vec::new(), &on, &mut { draw }))
        .forward(Tensor::from_inner(on.copy(&pairs)), None);
    on.check(&found.unwrap(), &values(&expected.unwrap()), "the update");
}

#[test]
#[ignore = "tuning its products takes minutes on the software device; `make test-heavy` runs it"]
fn a_gpu_agrees_and_tunes_its_products_only_once() {
    if gpu().is_none() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("cubecl.toml"),
        "[autotune]\nlevel = \"minimal\"\ncache = \"local\"\n[autotune.logger]\nlevel = \"full\"\nstdout = true\n",
    )
    .unwrap();
    let [first, second] = [(); 2].map(|()| {
        let (passed, text) =
            crate::again("on_a_gpu_wide", |command| command.current_dir(&folder).args(["--ignored", "--nocapture"]));
        assert!(passed, "{text}");
        [text.matches("Fastest result matmul").count(), text.matches("validate checksum key=Matmul").count()]
    });
    assert!(first[0] > 0 && second[0] == 0 && second[1] > 0, "tuned, and read from disk: {first:?}, then {second:?}");
}
