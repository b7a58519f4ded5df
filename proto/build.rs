//! Compiles the `.proto` files, without `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=mlipd");
    let descriptors = protox::compile(["mlipd/v1/potential.proto", "mlipd/v1/simulation.proto"], ["."])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    Ok(tonic_prost_build::configure().codec_path("crate::codec::Codec").compile_fds(descriptors)?)
}
