//! Allot's gRPC interface, and a client for ad servers.
//!
//! This is the one crate whose Rust items are supported from release to release. Messages may gain
//! fields and enums may gain values, so build messages with `..Default::default()` and give each
//! `match` a last arm. Services may gain methods, so their server traits are only Allot's to implement.
//!
//! ```no_run
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! use allot_api::{Client, v1::AllocateRequest};
//!
//! let client = Client::new(["10.0.0.1:7400", "10.0.0.2:7400"])?;
//! let request = AllocateRequest { query: "trail shoes".into(), ..Default::default() };
//! for placement in client.allocate(request).await?.placements {
//!     println!("{} pays {}", placement.bidder_id, placement.price_micros);
//! }
//! # Ok(()) }
//! ```

mod client;
mod codec;
mod credentials;
mod failure;
#[doc(hidden)]
pub mod limits;

pub use client::{BadAddress, Client, endpoint};
#[doc(hidden)]
pub use codec::Codec;
pub use credentials::{BadCredentials, Credentials};
#[doc(hidden)]
pub use failure::{FAILURE_TRAILER, failure_reason};

/// The messages and services of `proto/allot/v1`.
pub mod v1 {
    tonic::include_proto!("allot.v1");

    /// Their descriptors, for gRPC reflection.
    pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}
