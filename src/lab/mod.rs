//! `numasort-lab`: looking at a machine, making inputs, and studying the algorithms on them.

pub mod command;
mod describe;
mod dictionaries;
mod generate;
mod machine;
mod plot;
mod report;
mod results;
mod study;
