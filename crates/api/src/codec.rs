//! Protobuf for tonic, made quicker for both the smallest and the largest messages.

use std::marker::PhantomData;

use prost::Message;
use prost::bytes::{Buf, BufMut};
use tonic::Status;
use tonic::codec::{BufferSettings, DecodeBuf, Decoder, EncodeBuf, Encoder};

/// Every call gets two buffers, which tonic's own codec makes 8 KiB each. They grow as needed.
const BUFFER_BYTES: usize = 256;
/// tonic's default: a stream's messages are sent together up to this.
const YIELD_BYTES: usize = 32 << 10;
const KEPT_BYTES: usize = 1 << 20;

/// Sends `T` and receives `U`. prost is given plain slices, as tonic's buffers cost a few calls for
/// each byte.
#[derive(Debug)]
pub struct Codec<T, U> {
    /// Kept between a stream's messages.
    scratch: Vec<u8>,
    messages: PhantomData<fn(T) -> U>,
}

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self { scratch: Vec::new(), messages: PhantomData }
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T: Message, U> Encoder for Codec<T, U> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, message: T, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        self.scratch.reserve(BUFFER_BYTES);
        message.encode_raw(&mut self.scratch);
        buffer.put_slice(&self.scratch);
        self.scratch.clear();
        self.scratch.shrink_to(KEPT_BYTES);
        Ok(())
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER_BYTES, YIELD_BYTES)
    }
}

impl<T, U: Message + Default + 'static> Decoder for Codec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        crate::limits::check::<U>(&bytes)?;
        U::decode(&bytes[..]).map(Some).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER_BYTES, YIELD_BYTES)
    }
}
