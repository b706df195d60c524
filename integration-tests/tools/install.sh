#!/usr/bin/env bash
# Installs the committed source in both ways that users do, and runs the demo outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# Both builds share the compiled libraries. Cargo would take Allot's own crates for fresh too,
# wherever they came from, so those are removed before each build.
export CARGO_TARGET_DIR=$root/target/install
forget_own_crates() { cargo clean --quiet --manifest-path "$root/Cargo.toml" --release --workspace; }
cd "$work"

forget_own_crates
cargo install --locked --git "file://$root" --root installed allot 2>&1 | tee install.log >&2
grep -E 'Compiling allot-ledger .*(git/checkouts|file://)' install.log
installed/bin/allot demo | grep 'more than greedy'

forget_own_crates
mkdir unpacked
tar -C unpacked --strip-components 1 -xzf "$("$root/deploy/package.sh" "$work")"
unpacked/allot demo | grep 'more than greedy'
echo "2 passed, 0 failed"
