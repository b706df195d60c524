//! JSON over HTTP, in front of a gRPC service that only notes what reaches it. No socket is opened.
//!
//! An input is a method's name, any headers, an empty line and the body.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::{LazyLock, mpsc};
use std::task::{Context, Poll};

use allot_connect::ConnectLayer;
use http::{HeaderName, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor};
use tokio::runtime::{Builder, Runtime};
use tonic::body::Body;
use tower::{Layer, Service};

use crate::saved_file::gzip;

/// A longer request is converted in pieces.
const PIECE_BYTES: usize = 64 << 10;
/// What gRPC puts before a message.
const PREFIX_BYTES: usize = 5;

static METHODS: LazyLock<Vec<MethodDescriptor>> = LazyLock::new(|| {
    let pool = DescriptorPool::decode(allot_api::v1::FILE_DESCRIPTOR_SET);
    let pool = pool.expect("the descriptors are built in");
    pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()).collect()
});
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().expect("a runtime"));

pub fn run(input: &[u8]) {
    let Some(end) = input.windows(2).position(|pair| pair == b"\n\n") else { return };
    let (head, body) = (String::from_utf8_lossy(&input[..end]), &input[end + 2..]);
    let (name, headers) = head.split_once('\n').unwrap_or((&head, ""));
    let Some(method) = METHODS.iter().find(|method| method.name() == name) else { return };
    if !headers.is_empty() {
        call(method, headers, body.into());
        call(method, headers, gzip(body));
        return;
    }
    let whole = convert(method, body.into());
    // White space after the first brace makes it long, and changes nothing else.
    if let Some(rest) = body.strip_prefix(b"{") {
        let pieces = convert(method, [b"{", &[b' '; PIECE_BYTES][..], rest].concat());
        assert!(whole.is_none() || whole == pieces, "{whole:?} became {pieces:?} in pieces");
    }
}

fn convert(method: &MethodDescriptor, json: Vec<u8>) -> Option<DynamicMessage> {
    let framed = call(method, "", json)?;
    let message = DynamicMessage::decode(method.input(), &framed[PREFIX_BYTES..]);
    Some(message.expect("what is passed on is a valid message"))
}

/// Gives the body of the gRPC request, if one was made.
fn call(method: &MethodDescriptor, headers: &str, body: Vec<u8>) -> Option<Vec<u8>> {
    let request =
        Request::post(format!("/{}/{}", method.parent_service().full_name(), method.name()));
    let request = request.header("host", "localhost").header("content-type", "application/json");
    let mut request = request.body(Body::new(Full::from(body))).ok()?;
    for (name, value) in headers.lines().filter_map(|line| line.split_once(':')) {
        let name = HeaderName::try_from(name).ok()?;
        request.headers_mut().insert(name, HeaderValue::try_from(value).ok()?);
    }
    let (sender, received) = mpsc::channel();
    let mut service = ConnectLayer { trusts_loopback: true }.layer(Recorder(sender));
    RUNTIME.block_on(async {
        let Ok(_) = service.call(request).await;
        Some(received.try_recv().ok()?.collect().await.ok()?.to_bytes().into())
    })
}

#[derive(Clone)]
struct Recorder(mpsc::Sender<Body>);

impl Service<Request<Body>> for Recorder {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let _ = self.0.send(request.into_body());
        ready(Ok(tonic::Status::ok("").into_http()))
    }
}
