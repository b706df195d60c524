//! Makes a cluster's certificates.

use allot_api::Credentials;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose,
    RevokedCertParams, SerialNumber,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SignatureVerificationAlgorithm};

use super::Role;

const AUTHORITY_DAYS: i64 = 20 * 365;

/// A name cannot go into a certificate.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} cannot be in a certificate: use letters, digits and hyphens, and dots in a host")]
pub struct BadName(String);

/// Whoever has its key can make any credentials.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
    /// In PEM, or empty.
    revocations: String,
}

fn params(common_name: &str, days: i64) -> CertificateParams {
    let on = |days: i64| {
        let date = jiff::Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC).date();
        let date = date.saturating_add(jiff::SignedDuration::from_hours(days * 24));
        rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    };
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for machines whose clocks are behind.
    (params.not_before, params.not_after) = (on(days.min(1) - 2), on(days));
    params
}

fn authority_params() -> CertificateParams {
    let mut params = params("Allot cluster authority", AUTHORITY_DAYS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

impl Authority {
    pub fn generate() -> Result<Self, rcgen::Error> {
        let key = KeyPair::generate()?;
        let certificate = authority_params().self_signed(&key)?.pem();
        Self::from_pem(&key.serialize_pem(), certificate)
    }

    pub fn from_pem(key: &str, certificate: String) -> Result<Self, rcgen::Error> {
        let issuer = Issuer::new(authority_params(), KeyPair::from_pem(key)?);
        Ok(Self { issuer, certificate, revocations: String::new() })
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

    /// Whether it signed the first certificate in some PEM, expired or not.
    pub fn has_signed(&self, text: &str) -> bool {
        let verify = || {
            let der = CertificateDer::from_pem_slice(text.as_bytes()).ok()?;
            let (_, certificate) = x509_parser::parse_x509_certificate(&der).ok()?;
            let key = self.issuer.key().public_key_raw();
            let (signed, signature) =
                (certificate.tbs_certificate.as_ref(), &certificate.signature_value);
            let algorithms = super::provider().signature_verification_algorithms;
            let verifies = |it: &&dyn SignatureVerificationAlgorithm| {
                it.verify_signature(key, signed, &signature.data).is_ok()
            };
            Some(algorithms.all.iter().any(verifies))
        };
        verify() == Some(true)
    }

    /// Signs its own certificate anew. Credentials that have the old one still work.
    pub fn renew(&mut self) -> Result<(), rcgen::Error> {
        self.certificate = authority_params().self_signed(self.issuer.key())?.pem();
        Ok(())
    }

    /// Makes a revocation list of these serials, which all credentials have from now on.
    pub fn revoke(&mut self, serials: &[Vec<u8>]) -> Result<&str, rcgen::Error> {
        let CertificateParams { not_before, not_after, .. } = authority_params();
        let revoked = serials.iter().map(|serial| RevokedCertParams {
            serial_number: SerialNumber::from_slice(serial),
            revocation_time: not_before,
            reason_code: None,
            invalidity_date: None,
        });
        let list = CertificateRevocationListParams {
            this_update: not_before,
            next_update: not_after,
            crl_number: (serials.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        self.revocations = list.signed_by(&self.issuer)?.pem()?;
        Ok(&self.revocations)
    }

    /// The text of a credentials file that lasts some `days`. Only routers and shards can act as
    /// servers, at `hosts`. It has the key of the `old` file, or a new one.
    pub fn issue(
        &self,
        (name, role): (&str, Role),
        hosts: &[String],
        days: i64,
        old: Option<&str>,
    ) -> Result<String, rcgen::Error> {
        let mut params = params(name, days);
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
        let key = match old.map(|text| PrivateKeyDer::from_pem_slice(text.as_bytes())) {
            Some(key) => KeyPair::try_from(&key.map_err(|_| rcgen::Error::CouldNotParseKeyPair)?)?,
            None => KeyPair::generate()?,
        };
        let own = params.signed_by(&key, &self.issuer)?.pem();
        Ok([&*key.serialize_pem(), &own, &self.revocations, &self.certificate].concat())
    }
}
