//! One call to one router, within a deadline.

use tokio::time::{Instant, timeout_at};
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::v1::allocation_service_client::AllocationServiceClient;
use crate::v1::{Failure, FailureReason};

pub type Router = AllocationServiceClient<Channel>;

pub async fn call_within<Q, R, F: Future<Output = Result<Response<R>, Status>>>(
    router: &Router,
    message: Q,
    deadline: Instant,
    call: impl FnOnce(Router, Request<Q>) -> F,
) -> Result<R, Failure> {
    let mut request = Request::new(message);
    request.set_timeout(deadline.saturating_duration_since(Instant::now()));
    let late = |_| Status::deadline_exceeded("the router did not answer in time");
    match timeout_at(deadline, call(router.clone(), request)).await.map_err(late).flatten() {
        Ok(response) => Ok(response.into_inner()),
        Err(status) if was_never_sent(&status) => Err(Failure::new(
            FailureReason::Unavailable,
            format!("cannot reach a router: {}", status.message()),
        )),
        Err(status) => Err(status.into()),
    }
}

fn was_never_sent(status: &Status) -> bool {
    std::iter::successors(std::error::Error::source(status), |error| error.source())
        .any(|error| error.is::<tonic::ConnectError>())
}
