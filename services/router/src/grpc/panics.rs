//! Fails only the call whose handler panics. No handler owns a half-done charge.

use std::pin::Pin;
use std::task::{Context, Poll};

use allot_panics::{Work, catch};
use http::header::CONTENT_TYPE;
use http::{Request, Response, StatusCode};
use tonic::Status;
use tower::{Layer, Service};

#[derive(Clone)]
pub struct CatchPanics<S = ()>(pub S);

impl<S> Layer<S> for CatchPanics {
    type Service = CatchPanics<S>;

    fn layer(&self, inner: S) -> Self::Service {
        CatchPanics(inner)
    }
}

impl<S, Q, R> Service<Request<Q>> for CatchPanics<S>
where
    S: Service<Request<Q>, Response = Response<R>, Future: Unpin>,
    R: Default,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Answer<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<Q>) -> Self::Future {
        let content_type = request.headers().get(CONTENT_TYPE);
        let is_grpc =
            content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));
        Answer { inner: self.0.call(request), is_grpc }
    }
}

pub struct Answer<F> {
    inner: F,
    is_grpc: bool,
}

impl<F, R, E> Future for Answer<F>
where
    F: Future<Output = Result<Response<R>, E>> + Unpin,
    R: Default,
{
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        catch(Work::Answering, || Pin::new(&mut self.inner).poll(context)).unwrap_or_else(|panic| {
            let mut response = Status::internal(panic.to_string()).into_http();
            if !self.is_grpc {
                response.headers_mut().clear();
                *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
            }
            Poll::Ready(Ok(response))
        })
    }
}
