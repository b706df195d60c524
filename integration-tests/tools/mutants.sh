#!/usr/bin/env bash
# Shows that the auditor fails when a safeguard is removed. Each is cut out of a copy of the source,
# so the product has no switch for it, and nothing here can reach a release.
# With arguments, it removes only the safeguards of those names.
set -euo pipefail
chosen=$(printf '<%s>' "$@")
root=$(cd "$(dirname "$0")/../.." && pwd)
copy=$root/target/mutants/source
export CARGO_TARGET_DIR=$root/target/mutants/target
# Some safeguards are needed in few seeds, which a build for tests would take long to reach.
export CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_INCREMENTAL=true
rm -rf "$copy"
mkdir -p "$copy"
tar -C "$root" --exclude=./target --exclude=./.git -cf - . | tar -C "$copy" -xmf -
cd "$copy"
seeds=$CARGO_TARGET_DIR/release/seeds

build() {
    cargo build --quiet --release --locked --workspace --bin seeds 2>build.log || {
        cat build.log >&2
        exit 1
    }
}

# Runs up to 400 seeds until one has such a violation, and prints it.
first() {
    local line
    while IFS= read -r line; do
        if [[ $line =~ ^seed\ [0-9]+:\ ($1) ]]; then
            kill $! 2>/dev/null || true
            echo "$line"
            return
        fi
        echo "$line" >>seeds.log
    done < <(exec "$seeds" 400 2>&1)
    return 1
}

passed=0 failed=0
# mutant NAME VIOLATIONS FILE CODE REPLACEMENT [FILE CODE REPLACEMENT]...
mutant() {
    local name=$1 violations=$2 files=() source found
    shift 2
    [[ $chosen == "<>" || $chosen == *"<$name>"* ]] || return 0
    while (($#)); do
        source=$(<"$1")
        [[ $source == *"$2"* ]] || { echo "$1 no longer has: $2" >&2; exit 1; }
        printf '%s\n' "${source/"$2"/"$3"}" >"$1"
        files+=("$1")
        shift 3
    done
    build
    : >seeds.log
    if found=$(first "$violations"); then
        echo "without $name: $found"
        passed=$((passed + 1))
    else
        echo "without $name: the auditor did not report $violations"
        cat seeds.log
        failed=$((failed + 1))
    fi
    for file in "${files[@]}"; do cp "$root/$file" "$file"; done
}

build
"$seeds" 24 >seeds.log 2>&1 || { echo "the seeds fail with nothing removed" >&2; cat seeds.log >&2; exit 1; }
mutant "the fsync" 'LostCharge|WrongAmount|DifferentAnswers' \
    crates/replica/src/replica/mod.rs 'hard_state, true)?;' 'hard_state, false)?;'
mutant "the duplicate check on charges" 'DifferentAnswers|ExtraCharge' \
    crates/ledger/src/apply/charge.rs 'block.get(key)' 'None'
mutant "the duplicate check on events" BilledTwice \
    crates/ledger/src/state/serials.rs 'if *word & bit != 0 {' 'if false {'
mutant "the budget check" OverBudget \
    crates/ledger/src/apply/charge.rs 'if !funds.covers(needs) ||' 'if'
mutant "the wallet check" Overdrawn \
    crates/ledger/src/apply/charge.rs 'return Err(Refusal::WalletEmpty { left, needs });' ''
mutant "the frequency cap" OverCap \
    crates/ledger/src/apply/charge.rs 'return Err(Refusal::FrequencyCap);' ''
mutant "the ownership check" 'LostCharge|WrongAmount|OverBudget' \
    crates/ledger/src/apply/charge.rs 'if !self.owns_account(charge.bidder_id) {' 'if false {'
mutant "the wait for all founders" LostFolderVotes \
    crates/replica/src/identity/mod.rs \
    'peers.len() + 1 == self.founders.len();' '2 * (peers.len() + 1) > self.founders.len();' \
    crates/replica/src/identity/mod.rs \
    'all_answered && peers.iter().all(agrees)' 'all_answered'
mutant "the commit index of a snapshot" 'Stopped.*lost committed entry' \
    crates/replica/src/replica/mod.rs \
    'let commit = snapshot.meta.index;' 'let commit = self.node.store().hard_state.commit;' \
    crates/replica/src/log.rs 'entries.is_empty() && meta.index > 1' 'false'
moves=crates/ledger/src/apply/moves
mutant "the proof of a move" 'LostCharge|WrongAmount|WrongStatement|WrongList|WrongEventOutcome|MissingBidder' \
    $moves/mod.rs 'let needs_proof = self.version >= 3;' 'let needs_proof = false;'
mutant "the closing of a shard that was lost" 'WrongList' \
    services/router/src/link/readiness.rs 'let is_ready = !leader.is_recovering && (' 'let is_ready = (' \
    crates/ledger/src/state/moves.rs '&& !self.moves.is_recovering' ''
mutant "the comparison of times" OverBudget \
    services/router/src/admin/mod.rs 'if apart > TIMES_APART_SECONDS {' 'if false {' \
    $moves/arrive.rs 'if self.version >= 3 && ahead > TIMES_APART_SECONDS {' 'if false {'
mutant "the wait for the last part" '(AfterRestore.)?(WrongStatement|ReplicasDiffer|Overdrawn)' \
    crates/ledger/src/apply/time.rs 'let waits = self.version >= 3;' 'let waits = false;'
mutant "the wait for an empty shard's identity" 'WrongEventOutcome|WrongConversions|MissingBidder|DifferentAnswers|ExtraCharge' \
    services/router/src/link/readiness.rs '(!is_unidentified || leader.has_accounts)' 'true'
mutant "the generation of serials" 'BilledTwice|WrongEventOutcome' \
    crates/ledger/src/apply/bidders.rs 'account.begin_serials(self.serial_generation());' ''

echo "$passed passed, $failed failed"
((failed == 0))
