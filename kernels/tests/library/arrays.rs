//! Making tensors and comparing them.

use burn_autodiff::Autodiff;
use burn_tensor::backend::Backend;
use burn_tensor::{DType, Tensor, TensorData};
use cubecl::wgpu::{WgpuDevice, WgpuRuntime};
use fastrand::Rng;
use serde_json::Value;

/// What `burn::backend::Wgpu` is by default.
pub type Gpu = burn_fusion::Fusion<burn_cubecl::CubeBackend<WgpuRuntime, f32, i32, u32>>;

/// A device, and the type of the tensors that are made on it.
pub struct On<B: Backend>(pub B::Device, pub DType);

pub fn gpu() -> Option<On<Gpu>> {
    static PRESENT: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| !mlipd_fused::gpu::wgpu::adapters().is_empty());
    if !*PRESENT {
        assert!(std::env::var_os("CI").is_none(), "CI needs a Vulkan device");
        eprintln!("skipped: there is no Vulkan device");
    }
    PRESENT.then_some(On(WgpuDevice::DefaultDevice, DType::F32))
}

pub fn cpu() -> On<burn_flex::Flex> {
    On(Default::default(), DType::F64)
}

impl<B: Backend> On<B> {
    pub fn is_gpu(&self) -> bool {
        B::name(&self.0).contains("wgpu")
    }

    pub fn tensor<const D: usize>(&self, values: Vec<f64>, shape: [usize; D]) -> Tensor<B, D> {
        Tensor::from_data(TensorData::new(values, shape), (&self.0, self.1))
    }

    /// From nested lists.
    pub fn read<const D: usize>(&self, lists: &Value) -> Tensor<B, D> {
        let mut levels = std::iter::successors(Some(lists), |list| list.get(0));
        self.tensor(flat(lists), std::array::from_fn(|_| levels.next().unwrap().as_array().unwrap().len()))
    }

    /// Between −1 and 1, and exact in every type.
    pub fn random<const D: usize>(&self, random: &mut Rng, shape: [usize; D]) -> Tensor<B, D> {
        self.tensor((0..shape.iter().product()).map(|_| f64::from(random.i32(-127..=127)) / 128.0).collect(), shape)
    }

    pub fn copy<O: Backend, const D: usize>(&self, tensor: &Tensor<O, D>) -> Tensor<B, D> {
        self.tensor(values(tensor), tensor.dims())
    }

    /// Holds a tensor to what its type can give, as a share of the largest number.
    #[track_caller]
    pub fn check<O: Backend, const D: usize>(&self, found: &Tensor<O, D>, expected: &[f64], what: &str) {
        assert_eq!(found.dtype(), self.1, "{what}");
        close(&values(found), expected, if self.1 == DType::F64 { 1e-12 } else { 2e-5 }, what);
    }
}

pub fn tracked<B: Backend, const D: usize>(tensor: Tensor<B, D>) -> Tensor<Autodiff<B>, D> {
    Tensor::from_inner(tensor).require_grad()
}

pub fn values<B: Backend, const D: usize>(tensor: &Tensor<B, D>) -> Vec<f64> {
    if tensor.dims().contains(&0) { Vec::new() } else { tensor.to_data().iter().collect() }
}

pub fn flat(lists: &Value) -> Vec<f64> {
    lists.as_array().map_or_else(|| vec![lists.as_f64().unwrap()], |all| all.iter().flat_map(flat).collect())
}

#[track_caller]
pub fn close(found: &[f64], expected: &[f64], share: f64, what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let limit = share * expected.iter().fold(1.0, |most, value| value.abs().max(most));
    for (at, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= limit, "{what}: number {at} is {found}, not {expected}");
    }
}

pub fn cases(name: &str) -> Vec<Value> {
    let path = format!("{}/tests/library/fixtures/{name}.jsonl", env!("CARGO_MANIFEST_DIR"));
    let cases = Vec::from_iter(std::fs::read_to_string(path).unwrap().lines().map(|line| line.parse().unwrap()));
    assert!(cases.len() > 1);
    cases
}
