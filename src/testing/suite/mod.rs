//! The suite that every sorter, splitter and back end goes through, with shrunken thresholds.
//! Results are compared with the standard stable sort, element by element, and with naive LCPs.

mod control;
mod hazards;
mod levels;
mod merging;
mod numbers;
mod scheduler;
mod soak;
mod sorting;
mod splitting;
mod unwinding;

use std::time::{Duration, Instant};

use super::inputs::awkward_keys;
use super::oracle::*;
use crate::keys::simd::Backend;
use crate::random::Random;
use crate::{Algorithm, Builder, Runtime, Topology};

/// Keys with a shared prefix, most of which recur.
fn recurring_keys(count: u64) -> Vec<String> {
    (0..count)
        .map(|number| format!("key {} and a long tail", crate::random::mix(number) % (count / 2)))
        .collect()
}

/// Holds a thread until others have made `condition` true: this is how a test forces its schedule.
/// The deadline only turns a hang into a failure.
#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(300), "the other threads never came");
        std::thread::sleep(Duration::from_micros(100));
    }
}
