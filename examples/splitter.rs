//! A splitter of your own, put through the lab's whole study beside the built-in ones:
//!
//! ```sh
//! cargo run --release --example splitter -- study FILE -o study
//! ```

use std::process::ExitCode;

use numasort::lab::Lab;
use numasort::{Runs, Split};

/// Takes all its pivots from the longest run. Near each even step it picks the key with the shortest LCP, since few
/// characters tell that key from its neighbours.
struct ShortLcp;

impl Split for ShortLcp {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Vec<usize>> {
        let longest = (0..runs.count()).max_by_key(|&run| runs.len(run)).unwrap_or(0);
        let step = runs.len(longest) / jobs;
        let pivot = |job: usize| (job * step..).take(step.min(16)).min_by_key(|&at| runs.lcp(longest, at));
        (1..jobs).filter_map(pivot).map(|at| runs.cut_before(longest, at)).collect()
    }
}

fn main() -> ExitCode {
    Lab::new().splitter("short-lcp", ShortLcp).main()
}
