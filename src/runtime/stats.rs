//! What a call reports about itself.

use std::time::Duration;

use super::Trace;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Events of one call. Each worker counts its own, once a task.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[cfg_attr(feature = "cli", derive(serde::Serialize))]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counters {
            pub(crate) fn add(&mut self, other: &Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

counters! {
    /// Tasks that a worker took from another worker of its node.
    local_steals,
    /// Tasks that a worker took from another node.
    remote_steals,
    /// pS5 steps that several workers shared.
    parallel_steps,
    /// pS5 steps that one worker did alone.
    sequential_steps,
    /// Keys that pS5 knew for copies of an earlier key, and did not sort again.
    repeats,
    /// Merge jobs of one run.
    copy_jobs,
    /// Merge jobs of two runs.
    binary_jobs,
    /// Merge jobs of three runs or more.
    multiway_jobs,
    /// Times that a splitter ran.
    splits,
    /// Running merge jobs that split again because a worker was idle.
    resplits,
    /// Keys that a merge match had to read, from a run of the worker's own node.
    local_key_reads,
    /// Keys that a merge match had to read, from another node's run.
    remote_key_reads,
    /// Characters that merge matches compared in the keys that they read.
    merge_chars,
    /// Keys that splitters read.
    split_key_reads,
    /// Characters that splitters compared.
    split_chars,
}

impl Counters {
    /// Merge jobs of all kinds.
    #[cfg(any(test, feature = "cli"))]
    pub(crate) fn merge_jobs(&self) -> u64 {
        self.copy_jobs + self.binary_jobs + self.multiway_jobs
    }
}

/// What the kernel would not do, with its reason. The result is right all the same.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Refused {
    /// Pinning a worker (`sched_setaffinity`).
    pub pinning: Option<String>,
    /// Placing memory (`mbind`).
    pub binding: Option<String>,
    /// Finding the node that holds the input (`move_pages`).
    pub page_query: Option<String>,
}

/// What one call did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// The number of keys.
    pub keys: usize,
    /// The workers at the call's disposal; 1 if it ran on the calling thread.
    pub threads: usize,
    /// The input's segments in order: the node that sorted each, and its number of keys.
    pub segments: Vec<(usize, usize)>,
    /// Whether the topology was emulated.
    pub emulated: bool,
    /// The vector code: `avx512`, `avx2`, `neon` or `portable`.
    pub simd: &'static str,
    /// Wall-clock time of the whole call.
    pub total: Duration,
    /// Wall-clock time by phase, in order of first start. The names are for people to read and
    /// may change.
    pub phases: Vec<(&'static str, Duration)>,
    /// Time spent in splitters, summed over the workers.
    pub splitting: Duration,
    /// The most scratch memory reserved at once, in bytes.
    pub peak_scratch: usize,
    /// Steals, steps and merge jobs.
    pub counters: Counters,
    /// What the kernel refused.
    pub refused: Refused,
    /// Every task, if [`Builder::trace`](crate::Builder::trace) was on.
    pub trace: Option<Trace>,
}

impl Stats {
    /// Takes in another call of the same sort. The keys, the total time and the trace are left for the caller to set.
    pub(crate) fn add(&mut self, call: &Self) {
        self.threads = self.threads.max(call.threads);
        self.emulated = call.emulated;
        self.simd = call.simd;
        if !call.segments.is_empty() {
            self.segments.clone_from(&call.segments);
        }
        call.phases.iter().for_each(|&(phase, time)| super::trace::add_time(&mut self.phases, phase, time));
        self.splitting += call.splitting;
        self.peak_scratch = self.peak_scratch.max(call.peak_scratch);
        self.counters.add(&call.counters);
        let Refused { pinning, binding, page_query } = call.refused.clone();
        self.refused.pinning = self.refused.pinning.take().or(pinning);
        self.refused.binding = self.refused.binding.take().or(binding);
        self.refused.page_query = self.refused.page_query.take().or(page_query);
    }
}
