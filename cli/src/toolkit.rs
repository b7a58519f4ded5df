//! Finding the CUDA toolkit, which may be the one that `mlipd[cuda]` has installed beside this program.
//!
//! CubeCL takes its headers from `CUDA_PATH`, and NVRTC from the loader's path. The loader reads that only at the
//! start of a process, so the process starts again with both set.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const LIBRARIES: &str = "LD_LIBRARY_PATH";

/// The folder of a toolkit that holds NVRTC.
fn libraries(root: &Path) -> Option<PathBuf> {
    let has_nvrtc = |folder: &PathBuf| {
        let mut files = folder.read_dir().into_iter().flatten().flatten();
        files.any(|file| file.file_name().to_string_lossy().starts_with("libnvrtc.so"))
    };
    ["lib64", "lib"].map(|name| root.join(name)).into_iter().find(has_nvrtc)
}

/// Where toolkits may be, the most wanted first.
fn candidates(program: &Path) -> Vec<PathBuf> {
    if let Some(chosen) = env::var_os("CUDA_PATH") {
        return vec![chosen.into()];
    }
    let pythons = program.ancestors().nth(2).and_then(|prefix| prefix.join("lib").read_dir().ok());
    let packages = pythons.into_iter().flatten().flatten().flat_map(|python| {
        ["site-packages", "dist-packages"].map(|folder| python.path().join(folder).join("nvidia/cu13"))
    });
    packages
        .chain(env::var_os("CUDA_HOME").map(PathBuf::from))
        .chain(["/usr/local/cuda", "/opt/cuda"].map(PathBuf::from))
        .collect()
}

/// Call it before any thread starts or any input is read. It returns if there is no toolkit, or nothing left to set.
pub fn enter() {
    let Ok(program) = env::current_exe() else { return };
    let Some((folder, root)) = candidates(&program).into_iter().find_map(|root| Some((libraries(&root)?, root))) else {
        return;
    };
    let known: Vec<_> =
        env::var_os(LIBRARIES).iter().filter(|list| !list.is_empty()).flat_map(env::split_paths).collect();
    if env::var_os("CUDA_PATH").is_some() && known.contains(&folder) {
        return;
    }
    let Ok(list) = env::join_paths([folder].iter().chain(&known)) else { return };
    let error = Command::new(program).args(env::args_os().skip(1)).env("CUDA_PATH", root).env(LIBRARIES, list).exec();
    tracing::warn!("cannot start again with the CUDA toolkit: {error}");
}
