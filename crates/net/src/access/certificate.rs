//! What a certificate says.

use std::net::IpAddr;

use allot_api::Credentials;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::prelude::{GeneralName, parse_x509_certificate, parse_x509_crl};

use super::Role;

/// Warnings begin this long before a certificate expires.
const NOTICE_SECONDS: i64 = 30 * 24 * 3600;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// The name and the role. The authority's own has none.
    pub holder: Option<(String, Role)>,
    /// The names and addresses at which it can serve.
    pub hosts: Vec<String>,
    /// It follows from the key, so it stays the same through renewals.
    pub serial: Vec<u8>,
    /// In seconds since 1970.
    pub expiry: i64,
}

impl Certificate {
    /// Checks no signature.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(der).ok()?;
        let names = certificate.subject_alternative_name().ok()?;
        let mut names = names.iter().flat_map(|it| &it.value.general_names).filter_map(text_of);
        let holder = names.next().and_then(|first| {
            let (name, role) = first.strip_suffix(".allot")?.split_once('.')?;
            Some((name.into(), Role::parse(role)?))
        });
        Some(Self {
            holder,
            hosts: names.filter(|name| name != Credentials::SERVER_NAME).collect(),
            serial: certificate.raw_serial().into(),
            expiry: certificate.validity().not_after.timestamp(),
        })
    }

    /// The first in some PEM.
    pub fn from_pem(text: &str) -> Option<Self> {
        Self::from_der(&CertificateDer::from_pem_slice(text.as_bytes()).ok()?)
    }
}

fn text_of(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.into()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            Some(v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
        }
        _ => None,
    }
}

/// The serials in the revocation list that some PEM has, if it has one. `None` if that is damaged.
pub fn revoked_serials(text: &str) -> Option<Vec<Vec<u8>>> {
    let mut serials = Vec::new();
    for list in CertificateRevocationListDer::pem_slice_iter(text.as_bytes()) {
        let list = list.ok()?;
        let (_, list) = parse_x509_crl(&list).ok()?;
        serials.extend(list.iter_revoked_certificates().map(|it| it.raw_serial().to_vec()));
    }
    Some(serials)
}

/// Says that a certificate has expired, or soon will. `whose` begins the sentence.
pub fn expiry_warning(whose: &str, expiry: i64) -> Option<String> {
    let (now, date) =
        (allot_clock::Clock::system().now(), jiff::Timestamp::from_second(expiry).ok()?);
    let verb = if expiry < now { "expired" } else { "expires" };
    (expiry < now + NOTICE_SECONDS)
        .then(|| format!("{whose} certificate {verb} at {date}; run `allot certs FOLDER --renew`"))
}
