//! How a [`Failure`] travels as a gRPC status.

use std::fmt;

use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::v1::{AllocateResponse, AllocateResult, Failure, FailureReason, allocate_result};

pub const FAILURE_TRAILER: &str = "allot-failure";

/// The reason that Allot gave. A status from a proxy or from gRPC itself has none.
pub fn failure_reason(status: &Status) -> Option<FailureReason> {
    FailureReason::from_str_name(status.metadata().get(FAILURE_TRAILER)?.to_str().ok()?)
}

impl Failure {
    pub fn new(reason: FailureReason, message: impl Into<String>) -> Self {
        Self { reason: reason.into(), message: message.into() }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let reason = failure.reason();
        let code = match reason {
            FailureReason::InvalidRequest => Code::InvalidArgument,
            FailureReason::RequestIdReused => Code::AlreadyExists,
            FailureReason::Overloaded => Code::ResourceExhausted,
            FailureReason::Internal => Code::Internal,
            FailureReason::Unavailable | FailureReason::RequestIdUnavailable => Code::Unavailable,
            // Not UNAVAILABLE, which proxies take as leave to repeat the call.
            FailureReason::OutcomeUnknown | FailureReason::Unspecified => Code::Unknown,
        };
        let mut status = Status::new(code, failure.message);
        status
            .metadata_mut()
            .insert(FAILURE_TRAILER, MetadataValue::from_static(reason.as_str_name()));
        status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        match failure_reason(&status) {
            Some(reason) => Self::new(reason, status.message()),
            // A message that is too large, or a caller with the wrong role, gets no further.
            None if matches!(
                status.code(),
                Code::OutOfRange | Code::PermissionDenied | Code::Unauthenticated
            ) =>
            {
                Self::new(FailureReason::InvalidRequest, status.message())
            }
            None => Self::new(
                FailureReason::OutcomeUnknown,
                format!("outcome unknown: {}", status.message()),
            ),
        }
    }
}

impl From<Result<AllocateResponse, Failure>> for AllocateResult {
    fn from(result: Result<AllocateResponse, Failure>) -> Self {
        let result =
            result.map_or_else(allocate_result::Result::Failure, allocate_result::Result::Response);
        Self { result: Some(result) }
    }
}

impl AllocateResult {
    pub fn into_result(self) -> Result<AllocateResponse, Failure> {
        match self.result {
            Some(allocate_result::Result::Response(response)) => Ok(response),
            Some(allocate_result::Result::Failure(failure)) => Err(failure),
            None => Err(Failure::new(FailureReason::OutcomeUnknown, "the result is empty")),
        }
    }
}
