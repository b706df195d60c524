//! One Connect call: checks its headers, reads its message, and makes it as a gRPC call.

use std::io::Read;
use std::time::Duration;

use allot_panics::{Work, catch};
use allot_protocol::limits::MESSAGE_BYTES;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use prost::bytes::{BufMut, Bytes};
use prost_reflect::MethodDescriptor;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};
use tonic::body::Body;
use tonic::{Code, Status};

use crate::error::{Error, respond};
use crate::{DESCRIPTORS, is_unary, json};

pub const JSON: &str = "application/json";
pub const PROTO: &str = "application/proto";
const OPENAPI_PATH: &str = "/openapi.json";
/// What gRPC puts before a message: a flag and its length.
const PREFIX_BYTES: usize = 5;
/// A caller that takes longer to send its message would keep its memory for nothing.
const UPLOAD_TIME: Duration = Duration::from_secs(60);
/// More than this is converted on another thread, and only a few at once.
const LARGE_BYTES: usize = 16 << 10;
static LARGE_AT_ONCE: Semaphore = Semaphore::const_new(2);

/// What a request's headers ask for.
struct Call {
    method: MethodDescriptor,
    is_json: bool,
    is_gzipped: bool,
    deadline: Option<Instant>,
}

pub async fn answer<F: Future<Output = Response<Body>>>(
    request: Request<Body>,
    trusts_loopback: bool,
    send: impl FnOnce(Request<Body>) -> F,
) -> Response<Body> {
    let (head, body) = request.into_parts();
    let answered = async {
        allot_net::browser::check(&head, trusts_loopback)
            .map_err(|cause| Error::refused(Code::PermissionDenied, cause))?;
        if (&head.method, head.uri.path()) == (&Method::GET, OPENAPI_PATH) {
            return Ok(respond(StatusCode::OK, JSON, format!("{:#}\n", crate::openapi()).into()));
        }
        let call = Call::of(&head)?;
        match call.deadline {
            None => call.make(head, body, send).await,
            Some(deadline) => {
                let late = |_| {
                    Err(Status::deadline_exceeded("the call took longer than Connect-Timeout-Ms")
                        .into())
                };
                timeout_at(deadline, call.make(head, body, send)).await.unwrap_or_else(late)
            }
        }
    };
    answered.await.unwrap_or_else(Error::into_response)
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?").trim())
}

impl Call {
    fn of(Parts { method: verb, uri, headers, .. }: &Parts) -> Result<Self, Error> {
        let method = find(uri.path())?;
        if verb != Method::POST {
            return Err(Error::refused(Code::Unimplemented, "call it with POST")
                .over_http(StatusCode::METHOD_NOT_ALLOWED));
        }
        // A page of another site can send a form or plain text without asking first, but not these.
        let content_type = header(headers, "content-type")
            .unwrap_or_default()
            .to_ascii_lowercase()
            .replace([' ', '"'], "");
        let is_json = match content_type.strip_suffix(";charset=utf-8").unwrap_or(&content_type) {
            JSON => true,
            PROTO => false,
            _ => {
                let error = Error::refused(
                    Code::InvalidArgument,
                    format!("send the header Content-Type: {JSON}"),
                );
                return Err(error.over_http(StatusCode::UNSUPPORTED_MEDIA_TYPE));
            }
        };
        if header(headers, "connect-protocol-version").is_some_and(|it| it != "1") {
            return Err(Error::invalid("Connect-Protocol-Version must be 1"));
        }
        let is_gzipped =
            match header(headers, "content-encoding").map(str::to_ascii_lowercase).as_deref() {
                None | Some("identity") => false,
                Some("gzip") => true,
                Some(_) => {
                    return Err(Error::refused(
                        Code::Unimplemented,
                        "Content-Encoding must be gzip or identity",
                    ));
                }
            };
        let milliseconds = header(headers, "connect-timeout-ms").map(|text| {
            let number = text.parse().ok().filter(|_| text.len() <= 10);
            number.ok_or_else(|| {
                Error::invalid("Connect-Timeout-Ms must be a number of up to 10 digits")
            })
        });
        let deadline =
            milliseconds.transpose()?.map(|it| Instant::now() + Duration::from_millis(it));
        Ok(Self { method, is_json, is_gzipped, deadline })
    }

    async fn make<F: Future<Output = Response<Body>>>(
        &self,
        mut head: Parts,
        body: Body,
        send: impl FnOnce(Request<Body>) -> F,
    ) -> Result<Response<Body>, Error> {
        let message = self.read(&head.headers, body).await?;
        let mut framed = Vec::with_capacity(PREFIX_BYTES + message.len());
        framed.put_u8(0);
        framed.put_u32(message.len() as u32);
        framed.put(message);

        for name in
            [CONTENT_LENGTH.as_str(), CONTENT_ENCODING.as_str(), "grpc-encoding", "grpc-timeout"]
        {
            head.headers.remove(name);
        }
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        head.headers.insert(TE, HeaderValue::from_static("trailers"));
        let mut request = tonic::Request::from_http(Request::from_parts(head.clone(), ()));
        self.deadline
            .iter()
            .for_each(|it| request.set_timeout(it.saturating_duration_since(Instant::now())));
        head.headers = request.into_parts().0.into_headers();
        let response = send(Request::from_parts(head, Body::new(Full::from(framed)))).await;

        let (message, output) = (message_of(response).await?, self.method.output());
        if !self.is_json {
            return Ok(respond(StatusCode::OK, PROTO, message));
        }
        let text = convert(message.len(), move || {
            json::from_binary(output, message).map_err(|it| Status::internal(it).into())
        });
        Ok(respond(StatusCode::OK, JSON, text.await?))
    }

    /// The request's message, in binary.
    async fn read(&self, headers: &HeaderMap, body: Body) -> Result<Bytes, Error> {
        if header(headers, "content-length").and_then(|it| it.parse::<usize>().ok())
            > Some(MESSAGE_BYTES)
        {
            return Err(too_large());
        }
        let collected = timeout(UPLOAD_TIME, Limited::new(body, MESSAGE_BYTES).collect()).await;
        let bytes = match collected
            .map_err(|_| Error::invalid("the request did not arrive within a minute"))?
        {
            Ok(collected) => collected.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => return Err(too_large()),
            Err(error) => return Err(Error::invalid(format!("the request was cut off: {error}"))),
        };
        let bytes = if self.is_gzipped { gunzip(bytes).await? } else { bytes };
        if !self.is_json {
            return Ok(bytes);
        }
        let input = self.method.input();
        convert(bytes.len(), move || json::to_binary(&input, &bytes).map_err(Error::invalid)).await
    }
}

fn find(path: &str) -> Result<MethodDescriptor, Error> {
    let found =
        path.strip_prefix('/').and_then(|it| it.split_once('/')).and_then(|(service, name)| {
            DESCRIPTORS.get_service_by_name(service)?.methods().find(|it| it.name() == name)
        });
    match found {
        Some(method) if is_unary(&method) => Ok(method),
        Some(method) => Err(Error::refused(
            Code::Unimplemented,
            format!("{} is a stream; call it over gRPC", method.name()),
        )),
        None => {
            let cause = format!("there is no RPC at this path; {OPENAPI_PATH} lists them");
            Err(Error::refused(Code::Unimplemented, cause).over_http(StatusCode::NOT_FOUND))
        }
    }
}

fn too_large() -> Error {
    Error::refused(
        Code::OutOfRange,
        format!("the request is above the limit of {MESSAGE_BYTES} bytes"),
    )
}

/// A small message is tried here first, so that an ordinary call stays on its thread.
async fn gunzip(zipped: Bytes) -> Result<Bytes, Error> {
    let up_to = move |most: usize| -> Result<Option<Bytes>, Error> {
        let mut bytes = Vec::new();
        let read = flate2::read::MultiGzDecoder::new(&zipped[..])
            .take(most as u64 + 1)
            .read_to_end(&mut bytes);
        read.map_err(|cause| Error::invalid(format!("the request is not gzip: {cause}")))?;
        Ok((bytes.len() <= most).then_some(bytes.into()))
    };
    match up_to(LARGE_BYTES)? {
        Some(small) => Ok(small),
        None => convert(usize::MAX, move || up_to(MESSAGE_BYTES)?.ok_or_else(too_large)).await,
    }
}

async fn convert(
    bytes: usize,
    work: impl FnOnce() -> Result<Bytes, Error> + Send + 'static,
) -> Result<Bytes, Error> {
    if bytes <= LARGE_BYTES {
        return work();
    }
    // The work keeps its turn even if its caller goes away.
    let turn = LARGE_AT_ONCE.acquire().await;
    let done = tokio::task::spawn_blocking(move || (catch(Work::Answering, work), turn)).await;
    let (done, _) = done.map_err(|error| Status::internal(error.to_string()))?;
    done.map_err(|panic| Status::internal(panic.to_string()))?
}

/// The one message of a gRPC response, or its status.
async fn message_of(response: Response<Body>) -> Result<Bytes, Status> {
    let (head, body) = response.into_parts();
    let collected = body.collect().await?;
    let status = Status::from_header_map(collected.trailers().unwrap_or(&head.headers));
    match status.unwrap_or_else(|| Status::internal("the answer has no status")) {
        status if status.code() != Code::Ok => Err(status),
        _ => {
            let framed = collected.to_bytes();
            Ok(framed.slice(PREFIX_BYTES.min(framed.len())..))
        }
    }
}
