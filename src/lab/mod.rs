//! `numasort-lab`: looking at a machine, making inputs, and studying the algorithms on them.

pub(crate) mod describe;
pub(crate) mod dictionaries;
pub(crate) mod generate;
pub(crate) mod machine;
mod plot;
mod report;
pub(crate) mod study;

use std::time::Instant;

/// The name that an option's value has on the command line.
fn name(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}

fn seconds<R>(body: impl FnOnce() -> R) -> (f64, R) {
    let started = Instant::now();
    let result = body();
    (started.elapsed().as_secs_f64(), result)
}
