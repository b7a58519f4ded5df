//! prost's codec, but for a look at a request's lists before they are built.
//!
//! An entry of `terms` or `outputs` takes two or three bytes on the wire and up to twenty times that in memory, which
//! the limit on a message's size does not foresee.

use std::marker::PhantomData;

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;
use tonic::codec::{self, BufferSettings, DecodeBuf};
use tonic_prost::{ProstDecoder, ProstEncoder};

use crate::v1;

const MAX_ENTRIES: usize = 1000;

/// A message that can be sized up undecoded.
pub trait Screened: Message + Default {
    /// The terms and outputs that decoding would make.
    fn entries(_encoded: &[u8]) -> usize {
        0
    }
}

impl Screened for v1::EvaluateRequest {
    fn entries(encoded: &[u8]) -> usize {
        fields(encoded).filter(|(number, _)| matches!(number, 4 | 5)).count()
    }
}

impl Screened for v1::EvaluateStreamRequest {
    fn entries(encoded: &[u8]) -> usize {
        within(encoded, 2).map(v1::EvaluateRequest::entries).sum()
    }
}

impl Screened for v1::SimulateRequest {
    fn entries(encoded: &[u8]) -> usize {
        within(encoded, 2).flat_map(|simulation| within(simulation, 1)).map(v1::EvaluateRequest::entries).sum()
    }
}

impl Screened for v1::EvaluateResponse {}
impl Screened for v1::EvaluateStreamResponse {}
impl Screened for v1::ListModelsRequest {}
impl Screened for v1::ListModelsResponse {}
impl Screened for v1::SimulateResponse {}

/// The contents of one field. A message that is given several times is merged.
fn within(encoded: &[u8], field: u32) -> impl Iterator<Item = &[u8]> {
    fields(encoded).filter(move |&(number, _)| number == field).map(|(_, content)| content)
}

/// Each field's number and content, as far as they are well formed. The decoder gets no further.
fn fields(mut encoded: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || {
        // An error would be allocated.
        encoded.first()?;
        let (number, kind) = decode_key(&mut encoded).ok()?;
        if kind == WireType::LengthDelimited {
            let length = decode_varint(&mut encoded).ok()?.try_into().ok()?;
            return Some((number, encoded.split_off(..length)?));
        }
        skip_field(kind, number, &mut encoded, DecodeContext::default()).ok()?;
        Some((number, &[][..]))
    })
}

/// Each message lies behind the one before until the buffer is used up, so with tonic's 8 kB the buffers of many streams
/// do not stay in the cache. They grow for larger messages. Below 1 kB, `bytes` would not remember the size.
fn buffers() -> BufferSettings {
    BufferSettings::new(1 << 10, 32 << 10)
}

#[derive(Default)]
pub(crate) struct Codec<T, U>(PhantomData<(T, U)>);

impl<T: Message + Send + 'static, U: Screened + Send + 'static> codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Decoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(buffers())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(ProstDecoder::default())
    }
}

pub(crate) struct Decoder<U>(ProstDecoder<U>);

impl<U: Screened> codec::Decoder for Decoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        // tonic keeps a message in one piece.
        match U::entries(message.chunk()) {
            ..=MAX_ENTRIES => self.0.decode(message),
            entries => Err(Status::resource_exhausted(format!(
                "the request lists {entries} terms and outputs, over the limit of {MAX_ENTRIES}"
            ))),
        }
    }

    fn buffer_settings(&self) -> BufferSettings {
        buffers()
    }
}
