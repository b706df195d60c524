//! Lets gRPC through, and takes every other request for a Connect call.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Either};
use http::header::{CONTENT_TYPE, ORIGIN};
use http::{Request, Response, Version};
use tonic::body::Body;
use tower::{Layer, Service};

use crate::call;

/// For a server that accepts HTTP/1.1 too.
#[derive(Clone, Copy, Debug)]
pub struct ConnectLayer {
    /// It asks for no credentials, since only this machine can reach it.
    pub trusts_loopback: bool,
}

impl<S> Layer<S> for ConnectLayer {
    type Service = Connect<S>;

    fn layer(&self, grpc: S) -> Connect<S> {
        Connect { grpc, trusts_loopback: self.trusts_loopback }
    }
}

#[derive(Clone, Debug)]
pub struct Connect<S> {
    grpc: S,
    trusts_loopback: bool,
}

/// A page can send gRPC's content type too, but not without an origin, and not over HTTP/2 in the clear.
#[inline]
fn is_grpc(request: &Request<Body>) -> bool {
    let (headers, is_http2) = (request.headers(), request.version() == Version::HTTP_2);
    is_http2
        && headers
            .get(CONTENT_TYPE)
            .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
        && !headers.contains_key(ORIGIN)
}

impl<S> Service<Request<Body>> for Connect<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<S::Future, BoxFuture<'static, Result<Response<Body>, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.grpc.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if is_grpc(&request) {
            return Either::Left(self.grpc.call(request));
        }
        // The one that is ready is the one to call.
        let spare = self.grpc.clone();
        let mut grpc = std::mem::replace(&mut self.grpc, spare);
        let send = move |request| grpc.call(request).map(|Ok(response)| response);
        Either::Right(call::answer(request, self.trusts_loopback, send).map(Ok).boxed())
    }
}
