#!/usr/bin/env bash
# Builds the image from a Linux binary of this machine, and pulls nothing.
#
#     local-image.sh [BINARY [TAG]]
set -euo pipefail
deploy=$(dirname "$0")
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
"$deploy/stage.sh" "${1:-$deploy/../target/release/allot}" "$context"
cp "$deploy/Dockerfile.local" "$context/Dockerfile"
docker build --quiet --tag "${2:-allot}" "$context"
