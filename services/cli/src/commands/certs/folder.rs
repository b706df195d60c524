//! The folder that `allot certs` keeps: an authority, its revocation list, and credentials.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use allot_clock::Clock;
use allot_net::access::{Authority, Certificate, Role, revoked_serials};
use anyhow::{Context, Result};

const AUTHORITY: &str = "ca.pem";
const AUTHORITY_KEY: &str = "ca-key.pem";
const REVOCATIONS: &str = "ca.crl";
pub const DAY_SECONDS: i64 = 24 * 3600;

pub struct Folder {
    path: PathBuf,
    authority: Authority,
    revoked: Vec<Vec<u8>>,
}

/// A file of credentials.
pub struct Issued {
    pub path: PathBuf,
    pub name: String,
    pub role: Role,
    pub certificate: Certificate,
    text: String,
}

impl Issued {
    /// `None` if the file holds no credentials.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let text = String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned();
        Ok(Certificate::from_pem(&text).and_then(|certificate| {
            let (name, role) = certificate.holder.clone()?;
            Some(Self { path: path.into(), name, role, certificate, text })
        }))
    }
}

impl Folder {
    pub fn exists(path: &Path) -> bool {
        path.join(AUTHORITY).exists()
    }

    pub fn found(path: &Path) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.with_context(|| format!("cannot make {}", path.display()))?;
        let authority = Authority::generate()?;
        write(&path.join(AUTHORITY_KEY), &authority.key_pem(), Some(false))?;
        write(&path.join(AUTHORITY), authority.certificate_pem(), Some(true))?;
        Ok(Self { path: path.into(), authority, revoked: Vec::new() })
    }

    pub fn open(path: &Path) -> Result<Self> {
        let cannot_read = |name| format!("cannot read {name} in {}", path.display());
        let read = |name| fs::read_to_string(path.join(name)).with_context(|| cannot_read(name));
        let authority = Authority::from_pem(&read(AUTHORITY_KEY)?, read(AUTHORITY)?);
        let list = match fs::read_to_string(path.join(REVOCATIONS)) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            read => read.with_context(|| cannot_read(REVOCATIONS))?,
        };
        let revoked = revoked_serials(&list).with_context(|| cannot_read(REVOCATIONS))?;
        let mut folder =
            Self { path: path.into(), authority: authority.context(AUTHORITY_KEY)?, revoked };
        // Each file has the list too, so losing one copy brings no credentials back.
        let copies = folder.credentials()?;
        folder.revoke(copies.iter().flat_map(|it| revoked_serials(&it.text)).flatten())?;
        Ok(folder)
    }

    /// Whether this folder's authority made them.
    pub fn has_issued(&self, issued: &Issued) -> bool {
        self.authority.has_signed(&issued.text)
    }

    /// Those in the folder that its authority made, by path.
    pub fn credentials(&self) -> Result<Vec<Issued>> {
        let mut all = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            if path.extension().is_some_and(|it| it == "pem") && path.is_file() {
                all.extend(Issued::read(&path)?.filter(|it| self.has_issued(it)));
            }
        }
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(all)
    }

    /// Adds to the revocation list, which credentials carry from when they are next written.
    pub fn revoke(&mut self, serials: impl Iterator<Item = Vec<u8>>) -> Result<()> {
        self.revoked.extend(serials);
        self.revoked.sort();
        self.revoked.dedup();
        if self.revoked.is_empty() {
            return Ok(());
        }
        write(&self.path.join(REVOCATIONS), self.authority.revoke(&self.revoked)?, None)
    }

    pub fn is_revoked(&self, certificate: &Certificate) -> bool {
        self.revoked.contains(&certificate.serial)
    }

    /// Renews the authority's own certificate, unless it lasts this long.
    pub fn outlast(&mut self, days: i64) -> Result<()> {
        let own = Certificate::from_pem(self.authority.certificate_pem()).context(AUTHORITY)?;
        if own.expiry > Clock::system().now() + days * DAY_SECONDS {
            return Ok(());
        }
        self.authority.renew()?;
        write(&self.path.join(AUTHORITY), self.authority.certificate_pem(), None)
    }

    pub fn issue(
        &self,
        path: &Path,
        holder: (&str, Role),
        (hosts, days): (&[String], i64),
        is_shared: bool,
    ) -> Result<()> {
        write(path, &self.authority.issue(holder, hosts, days, None)?, Some(is_shared))
    }

    /// Keeps the file, its owner and its permissions, and the key unless that is revoked.
    pub fn reissue(&self, issued: &Issued, hosts: &[String], days: i64) -> Result<()> {
        let kept = (!self.is_revoked(&issued.certificate)).then_some(&*issued.text);
        let text = self.authority.issue((&issued.name, issued.role), hosts, days, kept);
        write(&issued.path, &text.with_context(|| issued.path.display().to_string())?, None)
    }
}

/// Makes a new file if `is_shared` is given. Otherwise it writes over the old one in place, since a
/// container that has the file mounted would not see another.
fn write(path: &Path, text: &str, is_shared: Option<bool>) -> Result<()> {
    let write = || {
        let mut options = File::options();
        options.write(true).create(true).create_new(is_shared.is_some()).mode(0o600);
        let mut file = options.open(path)?;
        file.write_all(text.as_bytes())?;
        file.set_len(text.len() as u64)?;
        if is_shared == Some(true) {
            file.set_permissions(PermissionsExt::from_mode(0o644))?;
        }
        file.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
