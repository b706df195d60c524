use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use allot_wire::access::{Authority, BadName, Role};
use anyhow::{Context, Result};
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

const AUTHORITY: &str = "ca.pem";
const AUTHORITY_KEY: &str = "ca-key.pem";

/// Make a cluster's credentials
///
/// A new folder gets an authority, and credentials for routers, shards, one operator and one ad
/// server. Run it again on the same folder to add more. No file is ever replaced.
#[derive(clap::Args)]
#[command(after_help = "Keep ca-key.pem to yourself: with it, anyone can make any credentials.

Examples:
  allot certs secrets --host ads.example.com
  allot certs secrets --admin night-shift --serve search-page")]
pub struct Args {
    folder: PathBuf,
    /// Make NAME.pem for an operator
    #[arg(long, value_name = "NAME", value_parser = name)]
    admin: Vec<String>,
    /// Make NAME.pem for an ad server
    #[arg(long, value_name = "NAME", value_parser = name)]
    serve: Vec<String>,
    /// A name or address that clients in other languages reach a router by, besides loopback's
    #[arg(long, value_name = "HOST", value_parser = |it: &str| Authority::check_name(it, true))]
    host: Vec<String>,
    /// Let a container's user read router.pem and shard.pem; the folder stays closed to others
    #[arg(long)]
    for_containers: bool,
}

fn name(text: &str) -> Result<String, BadName> {
    Authority::check_name(text, false)
}

impl Args {
    pub fn run(mut self, global: &Global) -> Result<()> {
        let path = |name: &str| self.folder.join(format!("{name}.pem"));
        let is_new = !self.folder.join(AUTHORITY).exists();
        let mut wanted: Vec<_> =
            self.admin.iter().map(|name| (name.as_str(), Role::Admin)).collect();
        wanted.extend(self.serve.iter().map(|name| (name.as_str(), Role::Serve)));
        let taken = |(at, (name, _)): &(usize, &(&str, Role))| {
            ["ca", "ca-key", "router", "shard"].contains(name)
                || path(name).exists()
                || wanted[..*at].iter().any(|(other, _)| other == name)
        };
        if let Some((_, (name, _))) = wanted.iter().enumerate().find(taken) {
            return Err(
                Problem::Input(format!("the name {name:?} is taken; choose another")).into()
            );
        }
        for (name, role) in [
            ("router", Role::Router),
            ("shard", Role::Shard),
            ("admin", Role::Admin),
            ("serve", Role::Serve),
        ] {
            let is_server = matches!(role, Role::Router | Role::Shard);
            if (is_new || is_server)
                && !path(name).exists()
                && wanted.iter().all(|it| it.0 != name && it.1 != role)
            {
                wanted.push((name, role));
            }
        }
        if !self.host.is_empty() && path("router").exists() {
            return Err(
                Problem::Input("to change the hosts, delete router.pem first".into()).into()
            );
        }

        let authority = if is_new { found(&self.folder) } else { load(&self.folder) }?;
        self.host.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
        for &(name, role) in &wanted {
            let is_shared = self.for_containers && matches!(role, Role::Router | Role::Shard);
            write(&path(name), &authority.issue(name, role, &self.host)?, is_shared)?;
        }
        let made =
            wanted.iter().map(|(name, role)| [path(name).display().to_string(), role.to_string()]);
        if global.json {
            return output::json(
                made.map(|[file, role]| json!({ "file": file, "role": role })).collect::<Vec<_>>(),
            );
        }
        output::line(if wanted.is_empty() {
            "Nothing is missing.".into()
        } else {
            output::table(["file", "role"], made)
        })
    }
}

fn found(folder: &Path) -> Result<Authority> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.with_context(|| format!("cannot make {}", folder.display()))?;
    let authority = Authority::generate()?;
    write(&folder.join(AUTHORITY_KEY), &authority.key_pem(), false)?;
    write(&folder.join(AUTHORITY), authority.certificate_pem(), true)?;
    Ok(authority)
}

fn load(folder: &Path) -> Result<Authority> {
    let read = |name| {
        fs::read_to_string(folder.join(name))
            .with_context(|| format!("cannot read {name} in {}", folder.display()))
    };
    Authority::from_pem(&read(AUTHORITY_KEY)?, read(AUTHORITY)?).context(AUTHORITY_KEY)
}

fn write(path: &Path, text: &str, is_shared: bool) -> Result<()> {
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes())?;
        file.set_permissions(PermissionsExt::from_mode(if is_shared { 0o644 } else { 0o600 }))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
