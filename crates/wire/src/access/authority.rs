//! Makes a cluster's certificates.

use allot_api::Credentials;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use super::Role;

const AUTHORITY_YEARS: i64 = 20;
const CERTIFICATE_YEARS: i64 = 5;

/// A name cannot go into a certificate.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} cannot be in a certificate: use letters, digits and hyphens, and dots in a host")]
pub struct BadName(String);

/// Whoever has its key can make any credentials.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

fn params(common_name: &str, years: i64) -> CertificateParams {
    let on = |days: i64| {
        let date = jiff::Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC).date();
        let date = date.saturating_add(jiff::SignedDuration::from_hours(days * 24));
        rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    };
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for machines whose clocks are behind.
    (params.not_before, params.not_after) = (on(-1), on(years * 365));
    params
}

fn authority_params() -> CertificateParams {
    let mut params = params("Allot cluster authority", AUTHORITY_YEARS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

impl Authority {
    pub fn generate() -> Result<Self, rcgen::Error> {
        let key = KeyPair::generate()?;
        let certificate = authority_params().self_signed(&key)?.pem();
        Ok(Self { issuer: Issuer::new(authority_params(), key), certificate })
    }

    pub fn from_pem(key: &str, certificate: String) -> Result<Self, rcgen::Error> {
        Ok(Self { issuer: Issuer::new(authority_params(), KeyPair::from_pem(key)?), certificate })
    }

    pub fn key_pem(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    pub fn certificate_pem(&self) -> &str {
        &self.certificate
    }

    /// Checks the name of a person or a server, or with `is_host` a host name or address.
    pub fn check_name(name: &str, is_host: bool) -> Result<String, BadName> {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let is_address = name.parse::<std::net::IpAddr>().is_ok();
        let fits =
            if is_host { is_address || name.split('.').all(is_label) } else { is_label(name) };
        fits.then(|| name.to_lowercase()).ok_or_else(|| BadName(name.into()))
    }

    /// The text of a credentials file. Only routers and shards can act as servers, at `hosts`.
    pub fn issue(&self, name: &str, role: Role, hosts: &[String]) -> Result<String, rcgen::Error> {
        let mut params = params(name, CERTIFICATE_YEARS);
        let mut names = vec![format!("{name}.{role}.allot")];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(role, Role::Router | Role::Shard) {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            names.push(Credentials::SERVER_NAME.into());
            names.extend_from_slice(hosts);
        }
        params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok([
            key.serialize_pem(),
            params.signed_by(&key, &self.issuer)?.pem(),
            self.certificate.clone(),
        ]
        .concat())
    }
}
