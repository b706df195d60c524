//! The rules and promises, through a real cluster and its gRPC interface.

mod admin;
mod bad_input;
mod batching;
mod billing;
mod budgets;
mod client;
mod clock_repair;
mod crowds;
mod days;
mod explain_queue;
mod late_charge;
mod limits;
mod listings;
mod listings_model;
mod matching;
mod prices;
mod races;
mod request_ids;
mod resharding;
mod restoring;
mod targeting;
