//! GPUs through wgpu: Vulkan, or Metal on a Mac.

use std::sync::Arc;

use cubecl::Runtime;
use cubecl::future::block_on;
use cubecl::wgpu::{RuntimeOptions, WgpuRuntime, WgpuSetup, init_device};
use wgpu::{Backends, DeviceType, Features};

use super::{Device, DeviceFault, Reports, configure, runtime};

/// wgpu does not tell how much memory is free. Nearly every GPU has this much.
const MEMORY: usize = 2 << 30;

/// Where Mesa's software device ends the loops of a shader.
const SOFTWARE_LOOPS: usize = 65_535;

/// A device that has not been opened.
#[derive(Debug, Clone)]
pub struct Adapter {
    instance: wgpu::Instance,
    adapter: wgpu::Adapter,
}

/// Whether the machine may have a GPU. Where it cannot, that spares loading every Vulkan driver.
pub fn may_have_hardware() -> bool {
    let nodes = ["/dev/dri", "/dev/nvidiactl", "/dev/dxg"];
    !cfg!(target_os = "linux") || nodes.iter().any(|node| std::path::Path::new(node).exists())
}

/// Separate GPUs first, then built-in ones, then software.
pub fn adapters() -> Vec<Adapter> {
    let backends = Backends::VULKAN | Backends::METAL;
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends,
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    });
    let mut found = block_on(instance.enumerate_adapters(backends));
    found.sort_by_key(|adapter| match adapter.get_info().device_type {
        DeviceType::DiscreteGpu => 0,
        DeviceType::IntegratedGpu | DeviceType::VirtualGpu => 1,
        DeviceType::Other | DeviceType::Cpu => 2,
    });
    found.into_iter().map(|adapter| Adapter { instance: instance.clone(), adapter }).collect()
}

impl Adapter {
    /// Its name, with its driver.
    pub fn description(&self) -> String {
        let info = self.adapter.get_info();
        format!("{}; {:?}, {} {}", info.name, info.backend, info.driver, info.driver_info).trim_end().to_owned()
    }

    /// Whether it may be a program on the CPU.
    pub fn is_software(&self) -> bool {
        matches!(self.adapter.get_info().device_type, DeviceType::Cpu | DeviceType::Other)
    }

    /// Opens it.
    pub fn open(self) -> Result<Device, String> {
        self.open_with_handle().map(|(device, _)| device)
    }

    fn open_with_handle(self) -> Result<(Device, wgpu::Device), String> {
        configure();
        let loop_limit = self.is_software().then_some(SOFTWARE_LOOPS);
        let Self { instance, adapter } = self;
        // CubeCL uses what the adapter offers, without asking the device.
        let unwanted = Features::MAPPABLE_PRIMARY_BUFFERS | Features::all_experimental_mask();
        let request = wgpu::DeviceDescriptor {
            required_features: adapter.features().difference(unwanted),
            required_limits: adapter.limits(),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = block_on(adapter.request_device(&request)).map_err(|error| error.to_string())?;
        let reports = Arc::new(Reports::default());
        let [errors, losses] = [reports.clone(), reports.clone()];
        device.on_uncaptured_error(Arc::new(move |error| {
            let fault = match error {
                wgpu::Error::OutOfMemory { .. } => DeviceFault::OutOfMemory,
                other => DeviceFault::Lost(other.to_string()),
            };
            if let Ok(mut first) = errors.error.lock() {
                first.get_or_insert(fault);
            }
        }));
        device.set_device_lost_callback(move |reason, text| drop(losses.lost.set(format!("{reason:?} {text}"))));
        let setup = WgpuSetup { backend: adapter.get_info().backend, instance, adapter, device: device.clone(), queue };
        let known = init_device(setup, RuntimeOptions::default());
        let (client, runtime) = (WgpuRuntime::client(&known), super::Runtime::Wgpu(known));
        let (has_float64, buffer_limit) =
            (device.features().contains(Features::SHADER_F64), client.properties().memory.max_page_size as usize);
        let client = runtime::in_order(client);
        Ok((
            Device { runtime, client, reports, has_float64, buffer_limit, loop_limit, memory: MEMORY, tf32: false },
            device,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::Pending;

    #[test]
    fn a_destroyed_device_is_lost_for_good() {
        let Some(adapter) = adapters().pop() else {
            assert!(std::env::var_os("CI").is_none(), "CI needs a Vulkan device");
            return eprintln!("skipped: there is no Vulkan device");
        };
        let (device, handle) = adapter.open_with_handle().unwrap();
        let work = || {
            device.session(|session| {
                session.write(&session.allocate(64)?, 0, vec![1f32; 16])?;
                session.free_unused()
            })
        };
        assert_eq!(work(), Ok(()));
        let unanswered = Pending { device: &device, reading: Box::pin(std::future::pending()) };
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| unanswered.wait::<f32>());
            handle.destroy();
            drop(handle.poll(wgpu::PollType::wait_indefinitely()));
            assert!(matches!(waiting.join().unwrap(), Err(DeviceFault::Lost(_))));
        });
        assert!(matches!([work(), work()], [Err(DeviceFault::Lost(_)), Err(DeviceFault::Lost(_))]));
    }
}
