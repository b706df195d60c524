#!/usr/bin/env bash
# Fuzzes each target for some seconds, and fails if any finds a fault. It needs Rust, Python 3 and a
# C++ compiler. Given a file that a run has left in fuzz/artifacts, it runs that input again.
set -euo pipefail

usage() {
    echo "usage: $0 SECONDS [TARGET]...  or  $0 fuzz/artifacts/TARGET/FILE" >&2
    exit 2
}

input=
if [[ -f ${1-} ]]; then
    input=$(realpath "$1")
elif [[ ! ${1-} =~ ^[1-9][0-9]*$ ]]; then
    usage
fi
seconds=$1
shift
cd "$(dirname "$0")"

mapfile -t known < <(sed -n 's/^    ("\(.*\)", .*::run),$/\1/p' ../crates/fuzzing/src/lib.rs)
for target in "$@"; do
    [[ " ${known[*]} " == *" $target "* ]] || { echo "the targets are: ${known[*]}" >&2 && usage; }
done
(($# > 0)) || set -- "${known[@]}"

# The libraries must be of the versions that are shipped.
cp ../Cargo.lock .
# What `cargo fuzz --sanitizer none` passes. Naming the platform keeps it out of build scripts.
flags=-Cpasses=sancov-module
for option in level=4 inline-8bit-counters pc-table trace-compares; do
    flags+=" -Cllvm-args=-sanitizer-coverage-$option"
done
platform=$(rustc --print host-tuple)
RUSTFLAGS=$flags cargo build --quiet --target "$platform" --target-dir target
fuzzer=target/$platform/debug/allot-fuzz

# A crash would leave the targets' files behind.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export TMPDIR=$scratch

if [[ $input ]]; then
    ALLOT_FUZZ_TARGET=$(basename "$(dirname "$input")") "$fuzzer" "$input"
    exit
fi

failed=0
for target in "$@"; do
    mkdir -p "artifacts/$target" "corpus/$target"
    python3 seed.py "$target" "corpus/$target" "$scratch/dictionary"
    log=artifacts/$target.log
    if ALLOT_FUZZ_TARGET=$target "$fuzzer" "corpus/$target" -dict="$scratch/dictionary" \
        -max_total_time="$seconds" -timeout=20 -artifact_prefix="artifacts/$target/" 2>"$log"; then
        echo "$target: $(tail -n 1 "$log")"
    else
        failed=1
        echo "$target: FAILED; see fuzz/$log"
        grep -a -A 1 -E 'panicked at|ERROR: libFuzzer|Test unit written' "$log" | cut -c 1-300 || true
    fi
done
exit "$failed"
