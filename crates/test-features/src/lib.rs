//! This crate has no code. Its manifest asks for the library features that the tests turn on.
//!
//! Cargo compiles a library again, with all that depends on it, for each set of features. As a
//! default member of the workspace, this crate gives `cargo run` the same set as `cargo test
//! --workspace`, so the two share one build. Nothing depends on it, so an installed or packaged
//! binary is built without these features.
