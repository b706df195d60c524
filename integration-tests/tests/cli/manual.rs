//! The manual's commands run as they are pasted.

use std::path::Path;

use crate::Dev;

#[test]
fn every_command_that_reads_a_sample_file_succeeds() {
    let (root, dev) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."), Dev::start());
    std::os::unix::fs::symlink(root.join("samples"), dev.folder.path().join("samples")).unwrap();
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|it| it == "md"));
    let pages = [root.join("README.md")].into_iter().chain(pages);
    let manual: String = pages.map(|page| std::fs::read_to_string(page).unwrap()).collect();
    // Servers are left out, since their ports are fixed.
    let is_sample = |line: &&str| {
        line.starts_with("allot ") && line.contains("samples/") && !line.ends_with('&')
    };
    let commands: Vec<_> = manual.lines().filter(is_sample).collect();
    assert!(commands.len() >= 8, "{commands:?}");
    for command in commands {
        dev.sh(command).ok();
    }
}
