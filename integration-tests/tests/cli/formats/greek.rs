//! The folder of `write_greek` in `fixtures/format-2/write.sh`. Its log has a keyword on which the
//! stemmer of its release panicked, at every start.

use super::{finalize, open, winner};
use crate::Dev;

const FOLDER: &str = "format-2/greek.tar.gz";

fn serves_both_bidders(dev: &Dev) {
    assert_eq!(dev.sh("allot config --json").json()["close_variants"], "greek");
    assert_eq!(winner(dev, "αντίθετε"), Some(("greek".into(), 1_250_000)));
    assert_eq!(winner(dev, "shoes"), Some(("ordinary".into(), 2_130_000)));
    let ordinary = dev.sh("allot bidder show ordinary --json").json();
    assert_eq!(ordinary["spent_total_micros"], 4_260_000);
}

#[test]
fn a_folder_that_its_release_died_of_serves() {
    serves_both_bidders(&open(FOLDER));
}

#[test]
fn a_folder_that_its_release_died_of_serves_once_finalized() {
    let dev = open(FOLDER);
    finalize(&dev);
    serves_both_bidders(&dev);
}
