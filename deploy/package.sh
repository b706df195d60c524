#!/usr/bin/env bash
# Builds a release archive for this machine's platform, and prints its path.
#
#     package.sh [FOLDER]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$root/dist}
cargo build --manifest-path "$root/Cargo.toml" --release --locked --package allot >&2
binary=${CARGO_TARGET_DIR:-$root/target}/release/allot
name=allot-$("$binary" --version | cut -d ' ' -f 2)-$(rustc --print host-tuple)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out" "$work/$name/completions" "$work/$name/proto/allot"
cp -R "$binary" "$root"/{README.md,LICENSE,docs,samples} "$work/$name"
cp -R "$root/proto/allot/v1" "$work/$name/proto/allot"
# Named one by one, so that no credentials that lie in deploy/ are packed.
mkdir "$work/$name/deploy"
cp "$root"/deploy/{compose.yaml,cluster.toml,alerts.yaml,prometheus.yaml} \
    "$root"/deploy/{compose.third-shard.yaml,cluster.third-shard.toml} \
    "$root"/deploy/{Dockerfile.local,local-image.sh,stage.sh,upgrade.sh} "$work/$name/deploy"
(cd "$root" && tar -cf - deploy/kubernetes/{*.yaml,cluster.toml,shard*/*.yaml}) |
    tar -C "$work/$name" -xf -
for shell in bash zsh fish; do
    "$binary" completions "$shell" >"$work/$name/completions/allot.$shell"
done
tar -C "$work" -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"
