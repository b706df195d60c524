//! Turns an error into a message and an exit code.

use std::io::ErrorKind;
use std::process::ExitCode;

use allot_api::v1::{Failure, FailureReason};
use allot_telemetry::write_last_words;
use tonic::{Code, Status};

/// An error whose kind a script may want to know.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Input(String),
    #[error("{0}")]
    Unavailable(String),
}

pub fn code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else {
        write_last_words("");
        return ExitCode::SUCCESS;
    };
    // The reader of a pipe has seen enough.
    if error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let mut causes = Vec::new();
    for cause in error.chain() {
        let status = cause.downcast_ref::<Status>();
        causes.push(status.map_or_else(|| cause.to_string(), |status| status.message().to_owned()));
        if status.is_some() {
            break;
        }
    }
    write_last_words(&format!("error: {}\n", causes.join(": ")));
    error.chain().find_map(kind).unwrap_or(1).into()
}

fn kind(error: &(dyn std::error::Error + 'static)) -> Option<u8> {
    let status = error.downcast_ref::<Status>().map(Status::code);
    let reason = error.downcast_ref::<Failure>().map(Failure::reason);
    match (error.downcast_ref(), status, reason) {
        _ if error.is::<allot_offline::Error>() => Some(2),
        _ if error.is::<allot_import::Error>() || error.is::<allot_net::BadClusterFile>() => {
            Some(2)
        }
        (Some(Problem::Input(_)), ..)
        | (_, Some(Code::InvalidArgument | Code::NotFound | Code::AlreadyExists), _)
        | (.., Some(FailureReason::InvalidRequest | FailureReason::RequestIdReused)) => Some(2),
        (Some(Problem::Unavailable(_)), ..)
        | (_, Some(Code::Unavailable), _)
        | (.., Some(FailureReason::Unavailable | FailureReason::RequestIdUnavailable)) => Some(3),
        (_, Some(Code::PermissionDenied | Code::Unauthenticated), _) => Some(4),
        _ => None,
    }
}
