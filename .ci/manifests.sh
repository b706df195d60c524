#!/usr/bin/env bash
# Holds the Kubernetes manifests to the schemas of the oldest version they are for, and the newest.
set -euo pipefail
cd "$(dirname "$0")/../deploy/kubernetes"

# An unknown kind gets only a warning and exit code 0, so any output counts as a failure.
validate() {
    local found
    found=$(kubernetes-validate --strict --quiet -k 1.30 -k 1.37 "$@") && [[ -z $found ]] && return
    echo "$found"
    return 1
}

validate router.yaml shard/shard.yaml
misspelt=$(mktemp)
trap 'rm -f "$misspelt"' EXIT
for word in readOnlyRootFilesystem StatefulSet; do
    sed "s/$word/${word}x/" shard/shard.yaml >"$misspelt"
    if validate "$misspelt" >/dev/null; then
        echo "a misspelt $word passes, so the check proves nothing" >&2
        exit 1
    fi
done
