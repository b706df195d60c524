#!/usr/bin/env bash
# Installs the committed source in both ways that users do, and runs the demo outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# One folder for both builds, so that the libraries are compiled once.
export CARGO_TARGET_DIR=$root/target
cd "$work"

cargo install --quiet --locked --git "file://$root" --root installed allot
installed/bin/allot demo | grep 'more than greedy'

mkdir unpacked
tar -C unpacked --strip-components 1 -xzf "$("$root/deploy/package.sh" "$work")"
unpacked/allot demo | grep 'more than greedy'
echo "2 passed, 0 failed"
