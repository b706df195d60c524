//! A failed call, as Connect writes it.

use allot_api::v1::{Failure, FailureReason};
use allot_api::{FAILURE_TRAILER, failure_reason};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use prost::Message;
use prost::bytes::Bytes;
use serde_json::json;
use tonic::body::Body;
use tonic::{Code, Status};

use crate::call::JSON;

/// Each gRPC code, with its name and its HTTP status in Connect.
pub const CODES: [(Code, &str, u16); 16] = [
    (Code::Unknown, "unknown", 500),
    (Code::Cancelled, "canceled", 499),
    (Code::InvalidArgument, "invalid_argument", 400),
    (Code::DeadlineExceeded, "deadline_exceeded", 504),
    (Code::NotFound, "not_found", 404),
    (Code::AlreadyExists, "already_exists", 409),
    (Code::PermissionDenied, "permission_denied", 403),
    (Code::ResourceExhausted, "resource_exhausted", 429),
    (Code::FailedPrecondition, "failed_precondition", 400),
    (Code::Aborted, "aborted", 409),
    (Code::OutOfRange, "out_of_range", 400),
    (Code::Unimplemented, "unimplemented", 501),
    (Code::Internal, "internal", 500),
    (Code::Unavailable, "unavailable", 503),
    (Code::DataLoss, "data_loss", 500),
    (Code::Unauthenticated, "unauthenticated", 401),
];

#[derive(Debug)]
pub struct Error {
    code: Code,
    message: String,
    reason: Option<FailureReason>,
    /// In place of the one that goes with its code.
    http: Option<StatusCode>,
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let reason = failure_reason(&status);
        Self { code: status.code(), message: status.message().into(), reason, http: None }
    }
}

impl Error {
    /// For a request that no handler has seen.
    pub fn refused(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
            reason: Some(FailureReason::InvalidRequest),
            http: None,
        }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::refused(Code::InvalidArgument, message)
    }

    pub fn over_http(self, status: StatusCode) -> Self {
        Self { http: Some(status), ..self }
    }

    pub fn into_response(self) -> Response<Body> {
        let Self { code, message, reason, http } = self;
        let (_, name, usual) = CODES.into_iter().find(|it| it.0 == code).unwrap_or(CODES[0]);
        let mut body = json!({ "code": name, "message": message });
        if let Some(reason) = reason {
            let value = STANDARD_NO_PAD.encode(Failure::new(reason, message).encode_to_vec());
            body["details"] = json!([{ "type": "allot.v1.Failure", "value": value, "debug": { "reason": reason.as_str_name() } }]);
        }
        let status = http.or(StatusCode::from_u16(usual).ok()).unwrap_or_default();
        let mut response = respond(status, JSON, format!("{body}\n").into());
        let more = [
            reason.map(|it| (FAILURE_TRAILER, it.as_str_name())),
            (status == StatusCode::METHOD_NOT_ALLOWED).then_some(("allow", "POST")),
            (status == StatusCode::UNSUPPORTED_MEDIA_TYPE)
                .then_some(("accept-post", "application/json, application/proto")),
        ];
        for (name, value) in more.into_iter().flatten() {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

pub fn respond(status: StatusCode, content_type: &'static str, body: Bytes) -> Response<Body> {
    let mut response = Response::new(Body::new(Full::new(body)));
    *response.status_mut() = status;
    for (name, value) in [
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
