//! JSON over HTTP: the unary form of the Connect protocol, in front of a gRPC server.
//!
//! A call is turned into the gRPC request that it stands for, and the answer is turned back. So the
//! handlers, roles, limits, traces and audit log are gRPC's own, and this knows nothing of any one RPC.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `layer` | which requests are gRPC, and pass untouched |
//! | `call` | one Connect call, from its headers to its answer |
//! | `json` | protobuf's canonical JSON, to and from its binary form |
//! | `error` | a gRPC status as a Connect error |
//! | `openapi` | the description of all this, made from the protos |

mod call;
mod error;
mod json;
mod layer;
mod openapi;

use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, MethodDescriptor};

pub use crate::layer::{Connect, ConnectLayer};
pub use crate::openapi::openapi;

static DESCRIPTORS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let mut pool = DescriptorPool::new();
    for files in [allot_api::v1::FILE_DESCRIPTOR_SET, tonic_health::pb::FILE_DESCRIPTOR_SET] {
        pool.decode_file_descriptor_set(files).expect("the descriptors are built in");
    }
    pool
});

fn is_unary(method: &MethodDescriptor) -> bool {
    !method.is_client_streaming() && !method.is_server_streaming()
}
