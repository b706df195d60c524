#!/usr/bin/env bash
# Shows that the auditor fails when a safeguard is removed. Each is cut out of a copy of the source,
# so the product has no switch for it, and nothing here can reach a release.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
copy=$root/target/mutants/source
export CARGO_TARGET_DIR=$root/target/mutants/target
rm -rf "$copy"
mkdir -p "$copy"
tar -C "$root" --exclude=./target --exclude=./.git -cf - . | tar -C "$copy" -xmf -
cd "$copy"

seeds() {
    cargo build --quiet --locked --workspace --example seeds 2>build.log || {
        cat build.log >&2
        exit 1
    }
    "$CARGO_TARGET_DIR/debug/examples/seeds" 12 >seeds.log 2>&1
}

passed=0 failed=0
# mutant NAME FILE CODE REPLACEMENT VIOLATIONS
mutant() {
    local source
    source=$(<"$2")
    [[ $source == *"$3"* ]] || { echo "$2 no longer has: $3" >&2; exit 1; }
    printf '%s\n' "${source/"$3"/"$4"}" >"$2"
    if ! seeds && grep -m 1 -E "^seed [0-9]+: ($5)" seeds.log >verdict.log; then
        echo "without $1: $(grep -c '^seed ' seeds.log) of 12 seeds fail, as in $(<verdict.log)"
        passed=$((passed + 1))
    else
        echo "without $1: the auditor did not report $5"
        cat seeds.log
        failed=$((failed + 1))
    fi
    printf '%s\n' "$source" >"$2"
}

seeds || { echo "the seeds fail with nothing removed" >&2; cat seeds.log >&2; exit 1; }
mutant "the fsync" crates/replica/src/replica.rs \
    'hard_state, true)?;' 'hard_state, false)?;' 'LostCharge|WrongAmount|DifferentAnswers'
mutant "the duplicate check on charges" crates/ledger/src/charge.rs \
    'docket.get(key)' 'None' 'DifferentAnswers|ExtraCharge'
mutant "the duplicate check on events" crates/ledger/src/serials.rs \
    'if *word & bit != 0 {' 'if false {' 'BilledTwice'
mutant "the budget check" crates/ledger/src/charge.rs \
    'if left < needs {' 'if false {' 'OverBudget'
echo "$passed passed, $failed failed"
((failed == 0))
