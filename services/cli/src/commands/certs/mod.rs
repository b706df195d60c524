mod folder;

use std::path::{Path, PathBuf};

use allot_clock::Clock;
use allot_net::access::{Authority, BadName, Role};
use anyhow::Result;
use serde_json::json;

use self::folder::{DAY_SECONDS, Folder, Issued};
use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// Make, renew or revoke a cluster's credentials
///
/// A new folder gets an authority, and credentials for routers, shards, one operator and one ad
/// server. Run it again on the same folder to add more. Servers take in a changed file within
/// seconds, with no restart.
#[derive(clap::Args)]
#[command(after_help = "Keep ca-key.pem to yourself: with it, anyone can make any credentials.

Examples:
  allot certs secrets --host ads.example.com
  allot certs secrets --admin night-shift --serve search-page
  allot certs secrets --renew
  allot certs secrets --revoke night-shift")]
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
    /// Give every file in the folder a new term, keeping its name, hosts and permissions
    #[arg(long)]
    renew: bool,
    /// Refuse these credentials from now on; if they are in the folder, they get a new key
    #[arg(long, value_name = "NAME|FILE")]
    revoke: Vec<String>,
    /// How long new and renewed certificates last: until midnight UTC, 1 to 3650 days from now
    #[arg(long, value_name = "N", default_value_t = 5 * 365)]
    #[arg(value_parser = clap::value_parser!(i64).range(1..=10 * 365))]
    days: i64,
}

fn name(text: &str) -> Result<String, BadName> {
    Authority::check_name(text, false)
}

fn is_server(role: Role) -> bool {
    matches!(role, Role::Router | Role::Shard)
}

fn refusal(cause: String) -> anyhow::Error {
    Problem::Input(cause).into()
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let (is_new, rewrites) =
            (!Folder::exists(&self.folder), self.renew || !self.revoke.is_empty());
        if is_new && rewrites {
            return Err(refusal(format!("{} has no ca.pem", self.folder.display())));
        }
        if !self.host.is_empty() && self.path("router").exists() && !self.renew {
            return Err(refusal("to add hosts to router.pem, also pass --renew".into()));
        }
        let wanted = self.wanted(is_new)?;
        let mut folder = if is_new { Folder::found } else { Folder::open }(&self.folder)?;
        let leaked = self.revoke.iter().map(|it| self.find(it, &folder));
        let leaked: Vec<_> = leaked.collect::<Result<_>>()?;
        folder.revoke(leaked.into_iter().map(|it| it.certificate.serial))?;
        folder.outlast(self.days)?;

        let mut written = Vec::new();
        for issued in if rewrites { folder.credentials()? } else { Vec::new() } {
            let mut hosts = issued.certificate.hosts.clone();
            hosts.extend(
                self.host.iter().filter(|it| !issued.certificate.hosts.contains(it)).cloned(),
            );
            // Certificates end at midnight, so this keeps the term as it is.
            let left =
                issued.certificate.expiry / DAY_SECONDS - Clock::system().now() / DAY_SECONDS;
            folder.reissue(&issued, &hosts, if self.renew { self.days } else { left })?;
            written.push((issued.path, folder.is_revoked(&issued.certificate)));
        }
        let hosts = [self.host.clone(), LOOPBACK.map(String::from).into()].concat();
        for (name, role) in wanted {
            let is_shared = self.for_containers && is_server(role);
            folder.issue(&self.path(name), (name, role), (&hosts, self.days), is_shared)?;
            written.push((self.path(name), false));
        }
        print(written, rewrites, global)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.join(format!("{name}.pem"))
    }

    /// The new credentials to make: those asked for, and the usual ones that are missing.
    fn wanted(&self, is_new: bool) -> Result<Vec<(&str, Role)>> {
        let mut wanted: Vec<_> = self.admin.iter().map(|name| (&**name, Role::Admin)).collect();
        wanted.extend(self.serve.iter().map(|name| (&**name, Role::Serve)));
        for (at, (name, _)) in wanted.iter().enumerate() {
            if ["ca", "ca-key", "router", "shard"].contains(name)
                || self.path(name).exists()
                || wanted[..at].iter().any(|(other, _)| other == name)
            {
                return Err(refusal(format!("the name {name:?} is taken; choose another")));
            }
        }
        for (name, role) in [
            ("router", Role::Router),
            ("shard", Role::Shard),
            ("admin", Role::Admin),
            ("serve", Role::Serve),
        ] {
            if (is_new || is_server(role))
                && !self.path(name).exists()
                && wanted.iter().all(|it| it.0 != name && it.1 != role)
            {
                wanted.push((name, role));
            }
        }
        Ok(wanted)
    }

    /// The credentials of a name in the folder, or at a path.
    fn find(&self, name: &str, folder: &Folder) -> Result<Issued> {
        let places = [self.path(name), Path::new(name).into(), self.folder.join(name)];
        let Some(path) = places.iter().find(|path| path.is_file()) else {
            return Err(refusal(format!("there is no {}", places[0].display())));
        };
        Issued::read(path)?.filter(|it| folder.has_issued(it)).ok_or_else(|| {
            refusal(format!("{} does not hold credentials of this authority", path.display()))
        })
    }
}

/// Each file comes with whether it has a new key in place of a revoked one.
fn print(written: Vec<(PathBuf, bool)>, rewrites: bool, global: &Global) -> Result<()> {
    let mut rows = Vec::new();
    for (path, is_rekeyed) in written {
        let Some(Issued { role, certificate, .. }) = Issued::read(&path)? else { continue };
        let cells =
            [path.display().to_string(), role.to_string(), output::time(certificate.expiry)];
        rows.push((cells, is_rekeyed));
    }
    if global.json {
        let rows = rows.iter().map(|([file, role, expires], is_rekeyed)| {
            json!({ "file": file, "role": role, "expires": expires, "rekeyed": is_rekeyed })
        });
        return output::json(rows.collect::<Vec<_>>());
    }
    if rows.is_empty() {
        return output::line("Nothing is missing. To give the files a new term, pass --renew.");
    }
    output::line(output::table(["file", "role", "expires"], rows.iter().map(|it| it.0.clone())))?;
    for ([file, ..], _) in rows.iter().filter(|(_, is_rekeyed)| *is_rekeyed) {
        output::line(format!("{file} has a new key, and the old one is revoked."))?;
    }
    if rewrites {
        output::line(
            "Copy these over the files that servers and clients use, if those are others.",
        )?;
    }
    Ok(())
}
