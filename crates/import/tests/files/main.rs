//! Invented files, read through the crate's public interface.

mod amounts;
mod damage;
mod exports;
mod fixture;
mod harm;
mod microsoft_apple;
mod plain;
mod queries;
mod round_trip;
mod saved_forms;
mod times;
mod workbooks;
