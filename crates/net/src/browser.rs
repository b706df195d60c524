//! Keeps pages of other sites from reaching a server through an operator's browser.
//!
//! A browser names the page's site in `Origin`. A site can also point its own name at this machine, which
//! makes the server seem to be of that site, but `Host` then has that name.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

/// Says why a request must be refused. A server that `trusts_loopback` takes no name but this machine's.
pub fn check(request: &Parts, trusts_loopback: bool) -> Result<(), &'static str> {
    let header = request.headers.get(HOST).map(|it| Authority::try_from(it.as_bytes()).ok());
    let host = header.unwrap_or_else(|| request.uri.authority().cloned());
    let local = host.filter(is_this_machine);
    if trusts_loopback && local.is_none() {
        return Err(
            "this server is for its own machine, so Host must be localhost or a loopback address",
        );
    }
    let is_own = |origin: &str| {
        let named = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        named.zip(local.as_ref()).is_some_and(|(named, host)| host == named)
    };
    match request.headers.get_all(ORIGIN).iter().all(|it| it.to_str().is_ok_and(is_own)) {
        true => Ok(()),
        false => Err("a page of another site may not call this server"),
    }
}

fn is_this_machine(authority: &Authority) -> bool {
    let host = authority.host().trim_matches(['[', ']']);
    let is_local = host.eq_ignore_ascii_case("localhost")
        || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
    is_local && !authority.as_str().contains('@')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machines_names_and_the_servers_own_pages_pass() {
        for (host, origin, on_loopback, elsewhere) in [
            ("127.0.0.1:7400", None, true, true),
            ("LOCALHOST:7400", None, true, true),
            ("[::1]:7400", Some("http://[::1]:7400"), true, true),
            ("ads.example:7400", None, false, true),
            ("localhost.example", None, false, true),
            ("127.0.0.1.example", None, false, true),
            ("ads.example@localhost", None, false, true),
            ("ads.example:7400", Some("http://ads.example:7400"), false, false),
            ("localhost:7400", Some("http://localhost:8080"), false, false),
            ("localhost:7400", Some("null"), false, false),
        ] {
            let request =
                origin.into_iter().fold(http::Request::post("/").header(HOST, host), |all, it| {
                    all.header(ORIGIN, it)
                });
            let (head, ()) = request.body(()).unwrap().into_parts();
            assert_eq!(
                [true, false].map(|it| check(&head, it).is_ok()),
                [on_loopback, elsewhere],
                "{host} {origin:?}"
            );
        }
    }
}
