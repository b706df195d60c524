//! Which programs may work together.
//!
//! A program has a version, which rises with each release that changes what servers say to each
//! other or store. A shard's ledger has one too, and writes nothing that is newer. An upgrade
//! replaces the programs one by one, and only then raises the ledgers' version. Until it does, the
//! older program can come back.

use std::sync::LazyLock;

use crate::pb::move_step::Kind as Step;
use crate::pb::{Join, MovePart};

/// The oldest version that this program works beside. It raises an older ledger to this by itself.
pub const OLDEST: u32 = 2;

/// In which a router gives its version to a shard.
pub const HEADER: &str = "allot-version";

/// In text, so that a test can make a copy of the binary claim the next version.
static CLAIM: &str = "allot-program-version:0003";

/// This program's version.
pub fn current() -> u32 {
    static CURRENT: LazyLock<u32> = LazyLock::new(|| {
        let number = std::hint::black_box(CLAIM).split_once(':').map(|it| it.1.parse());
        number.and_then(Result::ok).expect("the claim ends in a number")
    });
    *CURRENT
}

/// Version 1 did not write its number.
pub fn read(written: u32) -> u32 {
    written.max(1)
}

/// Refuses a peer that is too old. One that is too new refuses this program.
pub fn check_peer(written: u32) -> Result<(), String> {
    match read(written) {
        OLDEST.. => Ok(()),
        old => Err(format!(
            "it runs Allot of version {old}{}, which cannot work beside version {}; stop all \
             servers of that version, and start the new one on the same folders",
            if old == 1 { " (up to commit 920fb65)" } else { "" },
            current()
        )),
    }
}

/// Refuses a ledger that a program of some version cannot read.
pub fn check_ledger(ledger: u32, program: u32) -> Result<(), String> {
    (ledger <= program).then_some(()).ok_or_else(|| {
        format!("the cluster is upgraded to version {ledger}, so version {program} cannot join it")
    })
}

impl crate::pb::command::Kind {
    /// The version that a ledger must have to take this command.
    pub fn least_version(&self) -> u32 {
        use crate::pb::command::Kind::*;
        match self {
            // An older ledger would drop what it does not know of a newer one's records.
            MoveStep(step) => match &step.kind {
                Some(Step::Load(MovePart { header, .. }) | Step::Join(Join { header, .. })) => {
                    header.as_ref().map_or(0, |header| header.version).max(2)
                }
                _ => 2,
            },
            Fence(_) | Reopen(_) | Reserve(_) | Create(_) => 3,
            PutPlan(part) if part.part_id != 0 || part.next_part_id != 0 => 2,
            Bootstrap(_) | Charge(_) | RecordIds(_) | Bill(_) | Put(_) | Delete(_)
            | Configure(_) | Restore(_) | PutPlan(_) | Profile(_) => 1,
            Upgrade(_) | Identify(_) | Rewind(_) | PinLeader(_) | PutWallet(_) | Credit(_)
            | Withdraw(_) | Refund(_) | MarkWalletBidders(_) | EditBids(_) | CountQueries(_) => 2,
        }
    }
}
