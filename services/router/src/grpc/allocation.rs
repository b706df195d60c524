//! `AllocationService`. Handlers enqueue and wait: none owns a half-done charge.

use std::time::Duration;

use allot_api::v1::allocation_service_server::AllocationService;
use allot_api::v1::{
    AllocateBatchRequest, AllocateBatchResponse, AllocateRequest, AllocateResponse,
    AllocateStreamRequest, AllocateStreamResponse, ExplainRequest, ExplainResponse, Failure,
    ReportEventsRequest, ReportEventsResponse,
};
use allot_telemetry::Span;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::{Caller, Router};

/// The answers that a stream may owe.
const STREAM_MESSAGES: usize = 4096;

type Answer = Result<AllocateStreamResponse, Status>;

pub struct Service {
    pub router: Router,
    pub drain: CancellationToken,
}

#[tonic::async_trait]
impl AllocationService for Service {
    async fn allocate(
        &self,
        request: Request<AllocateRequest>,
    ) -> Result<Response<AllocateResponse>, Status> {
        let (span, caller) = arrive("Allocate", &request);
        let results = self.router.allocate(vec![request.into_inner()], caller).await;
        leave(span, results.and_then(|mut results| results.pop().unwrap_or_default().into_result()))
    }

    async fn allocate_batch(
        &self,
        request: Request<AllocateBatchRequest>,
    ) -> Result<Response<AllocateBatchResponse>, Status> {
        let (span, caller) = arrive("AllocateBatch", &request);
        let results = self.router.allocate(request.into_inner().requests, caller).await;
        leave(span, results.map(|results| AllocateBatchResponse { results }))
    }

    type AllocateStreamStream = BoxStream<'static, Answer>;

    async fn allocate_stream(
        &self,
        request: Request<Streaming<AllocateStreamRequest>>,
    ) -> Result<Response<Self::AllocateStreamStream>, Status> {
        let (answers, in_order) = mpsc::channel(STREAM_MESSAGES);
        let (router, drain) = (self.router.clone(), self.drain.clone());
        tokio::spawn(async move {
            let read = drain.run_until_cancelled(read_stream(&router, request, &answers));
            let stopping =
                || Err(Status::unavailable("the router is stopping; the rest was not read"));
            if let Err(status) = read.await.unwrap_or_else(stopping) {
                answers.send(std::future::ready(Err(status)).boxed()).await.ok();
            }
        });
        Ok(ReceiverStream::new(in_order).then(|answer| answer).boxed().into())
    }

    async fn report_events(
        &self,
        request: Request<ReportEventsRequest>,
    ) -> Result<Response<ReportEventsResponse>, Status> {
        let (span, caller) = arrive("ReportEvents", &request);
        let results = self.router.report_events(request.into_inner().events, caller).await;
        leave(span, results.map(|results| ReportEventsResponse { results }))
    }

    async fn explain(
        &self,
        request: Request<ExplainRequest>,
    ) -> Result<Response<ExplainResponse>, Status> {
        let (span, caller) = arrive("Explain", &request);
        leave(span, self.router.explain(request.into_inner(), caller.timeout).await)
    }
}

async fn read_stream(
    router: &Router,
    request: Request<Streaming<AllocateStreamRequest>>,
    answers: &mpsc::Sender<BoxFuture<'static, Answer>>,
) -> Result<(), Status> {
    let deadline = timeout_of(&request).map(|timeout| Instant::now() + timeout);
    let traceparent = traceparent_of(&request).map(str::to_owned);
    let mut messages = request.into_inner();
    let stream = router.stream();
    while let Some(AllocateStreamRequest { requests }) = messages.message().await? {
        let Ok(place) = answers.reserve().await else { break };
        // A stream may last for days, so each message has a span of its own.
        let span = Span::serve("AllocateStream", traceparent.as_deref());
        let caller = || Caller {
            timeout: deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())),
            traceparent: span.as_ref().map(Span::traceparent),
        };
        let answer = stream.submit(requests, caller).await.map(move |results| {
            drop(span);
            Ok(AllocateStreamResponse { results })
        });
        place.send(answer.boxed());
    }
    Ok(())
}

fn arrive<T>(name: &'static str, request: &Request<T>) -> (Option<Span>, Caller) {
    let span = Span::serve(name, traceparent_of(request));
    let traceparent = span.as_ref().map(Span::traceparent);
    (span, Caller { timeout: timeout_of(request), traceparent })
}

fn leave<T>(span: Option<Span>, result: Result<T, Failure>) -> Result<Response<T>, Status> {
    if let (Some(mut span), Err(failure)) = (span, &result) {
        span.fail(&failure.message);
    }
    Ok(result?.into())
}

fn traceparent_of<T>(request: &Request<T>) -> Option<&str> {
    request.metadata().get("traceparent")?.to_str().ok()
}

/// The caller's `grpc-timeout`: up to eight digits and a unit.
fn timeout_of<T>(request: &Request<T>) -> Option<Duration> {
    let header = request.metadata().get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}
