//! The `mlipd.v1` messages and services, and their conversions to and from the types of `mlipd_atoms`.

mod codec;
mod convert;
mod socket;
mod term;

pub use codec::Screened;
pub use convert::{MessageError, triples};
pub use prost::Message;
pub use socket::Unvectored;

/// Generated from `mlipd/v1/*.proto`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("mlipd.v1");
}

/// The encoded `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
