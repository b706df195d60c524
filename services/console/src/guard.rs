//! Keeps pages of other sites from reading the console, showing it in a frame, or changing anything.

use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    // With no referrer at all, a form would not name its origin either.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub async fn protect(request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let is_foreign = head.headers.get("sec-fetch-site").is_some_and(|it| it != "same-origin");
    let mut response = match allot_net::browser::check(&head, true) {
        Err(cause) => (StatusCode::FORBIDDEN, cause).into_response(),
        Ok(()) if head.method == Method::POST && is_foreign => {
            (StatusCode::FORBIDDEN, "only the console's own pages may change anything")
                .into_response()
        }
        Ok(()) => next.run(Request::from_parts(head, body)).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Every form has it, and no other site can read it.
pub struct FormToken(String);

impl FormToken {
    pub fn draw() -> std::io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(format!("{:032x}", u128::from_le_bytes(bytes))))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, given: &str) -> bool {
        self.0.as_bytes().ct_eq(given.as_bytes()).into()
    }
}
