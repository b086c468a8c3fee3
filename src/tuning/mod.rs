//! Most thresholds that tune speed and memory, each with its reason: the sizes at which a method changes, the sizes of
//! tasks, and how far ahead loops prefetch. One that can change what a user sees, such as the size of a CSV file's
//! sample or of a Parquet row group, says so.
//!
//! Those in [`Tuning`] are per runtime, so that tests can shrink them and reach every path with few keys.
//! The widths of bit fields and of fixed arrays are no thresholds, and stay with their types.

pub(crate) mod numbers;
#[cfg(feature = "external")]
pub(crate) mod stream;
#[cfg(feature = "arrow")]
pub(crate) mod tables;

use std::time::Duration;

use numbers::NumberTuning;

/// Burstsort's improvements, which the lab can switch off one by one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BurstOptions {
    /// A bucket is an index of small sub-buckets, not one growing array.
    pub sub_buckets: bool,
    /// A bucket's bookkeeping lies at its insertion point, not in the trie node.
    pub moving_fields: bool,
    /// A bucket's keys are copied to a buffer before they are sorted.
    pub string_buffer: bool,
    /// A sample shapes the trie first, which saves bursts.
    pub sampling: bool,
    /// The nodes are now and then put in van Emde Boas order.
    pub veb_layout: bool,
}

impl BurstOptions {
    pub const ALL: Self = Self {
        sub_buckets: true,
        moving_fields: true,
        string_buffer: true,
        sampling: true,
        veb_layout: true,
    };
}

/// How the parallel merge hands out its work. The lab can change these, to show the thesis's methods as published.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MergeOptions {
    /// A job of more than one and a half workers' shares is halved before an LCP-level scan, which is serial.
    pub scan_halving: bool,
    /// A job that kept seven eighths of its records in one split is halved by the next.
    pub lopsided_halving: bool,
    /// Jobs start large, and shrink as the merge goes on.
    pub large_first: bool,
    /// Of the running jobs, only the largest splits for an idle worker.
    pub only_largest: bool,
    /// Jobs are sized for this many workers, however many there are.
    pub planned_workers: Option<usize>,
}

impl MergeOptions {
    pub const DEFAULT: Self = Self {
        scan_halving: true,
        lopsided_halving: true,
        large_first: false,
        only_largest: false,
        planned_workers: None,
    };
}

/// One hardware thread's part of the caches, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Caches {
    /// Of the second level.
    pub near: usize,
    /// Of the second and the third together.
    pub all: usize,
}

impl Caches {
    /// Where the system does not say.
    pub const USUAL: Self = Self { near: 1 << 20, all: 4 << 20 };
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// An input with fewer keys than this for each node stays on one: it fits the caches, so locality
    /// cannot pay for a merge.
    pub node_keys: usize,
    /// The most records in one task's buffers during a pS5 step, so that those stay in cache.
    pub buffered_keys: usize,
    /// The group that holds all of an input on an emulated topology, whose pages cannot say.
    #[cfg(any(test, fuzzing))]
    pub emulated_holder: Option<usize>,
    /// The free memory that decides whether several nodes make runs.
    #[cfg(any(test, fuzzing))]
    pub emulated_free: Option<usize>,
    /// Up to this many keys are sorted on the calling thread, in about the time that workers take to start.
    pub inline_keys: usize,
    /// Up to this many records go straight to the in-cache sort, which needs room for twice as many.
    pub local_keys: usize,
    /// The buckets that a pS5 step aims at: few enough that their write cursors stay in cache.
    /// Up to four times as many are made, if that saves another step.
    pub buckets: usize,
    /// A step makes fewer buckets rather than smaller ones than this, which would not pay for their tasks.
    pub bucket_keys: usize,
    /// Sampled keys per bucket. With 8, few buckets pass three times the mean.
    pub oversampling: usize,
    /// The keys that a step tries the short cut for repeats on: twice what its table holds.
    pub trial_keys: usize,
    /// The most records in one block of a bucket; a power of two. 2 kB move at nearly a stream's speed.
    pub block_keys: usize,
    /// The most keys that one task distributes. Each task has buffers of its own, so tasks are few.
    pub stripe_keys: usize,
    /// The most records that one worker sorts alone in pS5, which bounds its workspace.
    pub sequential_keys: usize,
    /// From this many keys on, a sort takes the time to probe a few buckets for ties, and to look up the free memory.
    pub probed_keys: usize,
    /// A node's keys may be carried if they have this many bytes. Less text keeps its page tables in cache.
    pub carried_text: usize,
    /// The room for their copies, of which about half is used, is this part of all keys at most.
    pub carried_parts: usize,
    /// The most records that a sorter can count in its 32-bit positions.
    pub position_limit: usize,
    /// LCP-mergesort makes runs of this many records, in cache, by binary merges.
    pub leaf_keys: usize,
    /// How many runs LCP-mergesort then merges at once: few enough that their heads stay in cache.
    pub fan_in: usize,
    /// A merge job looks for idle workers each time it has written this many records, 16 kB.
    pub merge_chunk: usize,
    /// A merge job of fewer records is not split: finding the cuts would cost more than sharing saves.
    pub min_job: usize,
    /// The keys of one task in a simple pass over all keys: about a millisecond's work.
    pub pass_keys: usize,
    /// About how many keys a burstsort bucket takes before it bursts: enough to fill a second-level cache.
    pub burst_keys: usize,
    pub numbers: NumberTuning,
    /// Beyond this many rows, so few of them share a stripe and a block that they move by way of regions.
    #[cfg(feature = "arrow")]
    pub one_hop_rows: usize,
    pub burst: BurstOptions,
    pub merge: MergeOptions,
}

impl Tuning {
    pub const DEFAULT: Self = Self {
        node_keys: 1 << 15,
        buffered_keys: 3 << 17,
        #[cfg(any(test, fuzzing))]
        emulated_holder: None,
        #[cfg(any(test, fuzzing))]
        emulated_free: None,
        inline_keys: 1 << 15,
        local_keys: 1 << 17,
        buckets: 1024,
        bucket_keys: 8192,
        oversampling: 8,
        trial_keys: 8192,
        block_keys: 128,
        stripe_keys: 1 << 22,
        sequential_keys: 1 << 23,
        probed_keys: 1 << 22,
        carried_text: 1 << 30,
        carried_parts: 4,
        position_limit: u32::MAX as usize,
        leaf_keys: 1 << 13,
        fan_in: 32,
        merge_chunk: 1024,
        min_job: 1 << 14,
        pass_keys: 1 << 16,
        burst_keys: 16384,
        numbers: NumberTuning::DEFAULT,
        #[cfg(feature = "arrow")]
        one_hop_rows: 1 << 27,
        burst: BurstOptions::ALL,
        merge: MergeOptions::DEFAULT,
    };

    /// The defaults, cut down to `caches`. Below 32,768 records, fixed costs outweigh the misses.
    pub fn for_caches(caches: Caches) -> Self {
        let records = |bytes: usize, most: usize| (bytes / 16).clamp(1 << 15, most);
        Self {
            local_keys: records(caches.all / 2, Self::DEFAULT.local_keys),
            buffered_keys: records(caches.all, Self::DEFAULT.buffered_keys),
            numbers: NumberTuning {
                bucket_bytes: caches.near.clamp(256 << 10, 1 << 20),
                ..NumberTuning::DEFAULT
            },
            ..Self::DEFAULT
        }
    }

    #[cfg(any(test, fuzzing))]
    pub const TINY: Self = Self {
        node_keys: 1,
        buffered_keys: 96,
        inline_keys: 1,
        local_keys: 24,
        buckets: 8,
        bucket_keys: 4,
        oversampling: 3,
        trial_keys: 10,
        block_keys: 4,
        stripe_keys: 300,
        sequential_keys: 400,
        probed_keys: 300,
        carried_text: 5000,
        carried_parts: 0,
        leaf_keys: 8,
        fan_in: 3,
        merge_chunk: 5,
        min_job: 8,
        pass_keys: 50,
        burst_keys: 8,
        numbers: NumberTuning::TINY,
        #[cfg(feature = "arrow")]
        one_hop_rows: 1 << 15,
        ..Self::DEFAULT
    };
}

// Small inputs.

/// Up to this many keys, the standard library's sort is faster on keys with shared prefixes.
pub(crate) const FEW_KEYS: usize = 64;
/// Up to this many keys, setting up would be much of a sort's time, so the thread keeps its space.
pub(crate) const KEPT_KEYS: usize = 512;
/// The most distinct keys that the short cut numbers: a quarter of its hash table, so probes are short.
pub(crate) const FEW_VALUES: usize = 64;
/// New values and failed probes that the short cut accepts at the start; on other inputs it wastes that
/// many.
pub(crate) const FEW_VALUES_PATIENCE: usize = 10;
/// The short cut accepts one more miss for this many keys, which bounds what a failed try costs.
pub(crate) const FEW_VALUES_KEYS_PER_MISS: usize = 4;
/// Neighbouring pairs that are compared before all are: unsorted input fails here, at no cost.
pub(crate) const PRESORTED_PROBES: usize = 32;
/// Sampled keys from which a limit's bound is chosen: enough to keep under a thousandth of the input.
#[cfg(feature = "arrow")]
pub(crate) const SELECT_SAMPLE_KEYS: usize = 4096;

// pS5.

/// With many workers, a step aims at this many buckets each, so that all end at about the same time.
pub(crate) const BUCKETS_PER_WORKER: usize = 16;
/// The most buckets that a step aims at. With more, the trie and the write cursors leave the cache.
pub(crate) const MOST_AIMED_BUCKETS: usize = 4096;
/// A bucket gets a parallel step if so many buckets of its size would be more than one worker's keys. It would
/// otherwise end last.
pub(crate) const LARGE_BUCKETS_PER_WORKER: usize = 16;
/// A bucket of up to this many times the mean bucket gets no parallel step. Few buckets are larger, so few keys are
/// distributed twice.
pub(crate) const LARGE_BUCKET_MEANS: usize = 4;
/// If more than one sampled key in this many is likely to tie, keys on a single node are worth copying.
pub(crate) const KEYS_PER_TIE: usize = 8;
/// Only input made to defeat the sampling needs more parallel steps; its buckets are sorted as they are.
pub(crate) const MOST_PARALLEL_ROUNDS: usize = 8;
/// Keys of fewer bytes are cheap to sort anyway, so a step does not look for their repeats.
pub(crate) const SHORTEST_REPEAT: usize = 16;
/// Keys that a step remembers to find repeats: few enough that they are still in cache.
pub(crate) const RECENT_KEYS: usize = 1 << 12;
/// Buckets that are probed for ties, and the keys that are looked at in each.
pub(crate) const PROBED_BUCKETS: usize = 16;
pub(crate) const PROBED_KEYS: usize = 64;
/// The most waves in which keys are carried. A cache line of a page table then serves a few dozen keys of each.
pub(crate) const CARRIED_WAVES: usize = 32;
/// Bursts of keys that are prefetched ahead of the one being copied.
pub(crate) const CARRIED_BURSTS_AHEAD: usize = 2;
/// Copies with more bytes than this on average cost more than the misses that they save.
pub(crate) const LONGEST_CARRIED: usize = 192;
/// Batches between two looks for a cancellation: well under a millisecond's work.
pub(crate) const BATCHES_PER_REPORT: usize = 64;
/// Chains of blocks that a task follows in turn, so that the page walks for their next blocks overlap.
pub(crate) const RELOCATED_CHAINS: usize = 16;
/// A block loads while this many others move, which takes about one memory access.
pub(crate) const RELOCATED_CHAINS_AHEAD: usize = 2;

// The in-cache sort.

/// Fewer keys than this were read a moment ago, so prefetching them is a waste.
pub(crate) const CACHED_KEYS: usize = 384;
/// The most slots in the table that groups equal words: 64 kB, about the first-level cache.
pub(crate) const GROUP_SLOTS: usize = 4096;
/// Where grouping did not pay, up to this many inputs of the same size go without a try.
pub(crate) const LONGEST_GROUPING_PAUSE: u8 = 32;
/// The widest digit of a radix pass: its counts take 256 kB, a part of the second-level cache.
pub(crate) const MOST_DIGIT_BITS: u32 = 16;
/// From this many records on, 2 MB, a pass with so wide a digit would miss the cache for each.
pub(crate) const WIDE_PASS_KEYS: usize = 1 << 17;
/// A narrow digit then leaves buckets of about this many, with no more bits than keep its write streams in cache.
pub(crate) const NARROW_BUCKET_KEYS: usize = 1 << 12;
pub(crate) const MOST_NARROW_BITS: u32 = 10;
/// Short ties whose key lengths are looked at to guess a whole batch's. A few will do for a hint.
pub(crate) const SAMPLED_TIES: usize = 8;

// The other sorters.

/// Parts for each worker, so that a slow one holds nobody up and spare arrays take a quarter of the
/// records.
pub(crate) const PARTS_PER_WORKER: usize = 4;
/// The low-memory sort partitions down to at most this many keys, whose records fit in cache.
pub(crate) const MOST_LEAF_KEYS: usize = 1 << 16;
/// It leaves fewer keys than this to the standard library, which needs no setting up.
pub(crate) const LEAST_LEAF_KEYS: usize = 32;
/// Fewer keys do not pay for MSD radix sort's 257 counts.
pub(crate) const MSD_RADIX_KEYS: usize = 64;
/// Fewer keys do not pay for LSD radix sort's 2,048 counts.
pub(crate) const LSD_RADIX_KEYS: usize = 256;
/// Up to this many keys, insertion costs less than choosing a pivot and partitioning.
pub(crate) const INSERTION_KEYS: usize = 16;
/// A partition of more keys first looks for a cancellation; smaller ones end within microseconds.
pub(crate) const KEYS_PER_CHECK: usize = 1 << 14;
/// Keys that go down a Patricia trie together: about as many loads as the caches have in flight.
pub(crate) const TRIE_BATCH: usize = 32;
/// Its nodes list up to this many children, a power of two, in three cache lines. More get a table of 1 kB.
pub(crate) const TRIE_LISTED_CHILDREN: usize = 32;
/// Keys whose buckets burstsort finds and prefetches before it writes to any.
pub(crate) const BURST_BATCH: usize = 64;
/// A key that went this deep into the burst trie leaves its path to the next, which often shares it.
pub(crate) const BURST_FINGER_DEPTH: usize = 8;
/// A bucket goes to the string buffer if its keys have more than two words left on average, and none over 4 kB.
pub(crate) const BURST_BUFFERED_KEYS: std::ops::RangeInclusive<usize> = 14..=4096;
/// The most keys in one burst trie, so that its 31-bit positions suffice for any but long copies.
pub(crate) const BURST_PART_KEYS: usize = 1 << 25;
/// Burstsort's buckets this deep never burst: a node for each byte of a long prefix takes too much memory.
pub(crate) const BURST_DEPTH: usize = 128;
/// One key in this many shapes the burst trie beforehand, which costs under a hundredth of the insertions.
pub(crate) const BURST_SAMPLE_STEP: usize = 256;
/// The burst trie is laid out anew this often. Each time copies it, and its top soon stops changing.
pub(crate) const BURST_REARRANGEMENTS: usize = 4;
/// Sub-buckets in a full bucket of burstsort, so that at most this part of it lies unused.
pub(crate) const BURST_SUB_BUCKETS: usize = 32;

// Merging.

/// If more than one match in this many reads its keys, prefetching all keys is cheaper.
pub(crate) const MATCHES_PER_KEY_READ: u64 = 12;
/// Keys of each run that such a merge prefetches at once: few enough that their pages stay in the TLB.
pub(crate) const FETCHED_PER_RUN: usize = 32;
/// Merge jobs for each worker at the start: equal numbers of keys are not equal amounts of work.
pub(crate) const JOBS_PER_WORKER: usize = 8;
/// The most jobs that one split makes. More come from splitting those, in parallel.
pub(crate) const MOST_JOBS_PER_SPLIT: usize = 32;
/// A running job that splits again makes up to this many, since few workers are idle yet.
pub(crate) const JOBS_PER_RESPLIT: usize = 4;
/// Up to this many runs, the merge path's search reads about as few keys as the others, and its jobs are equal.
pub(crate) const FEW_RUNS: usize = 4;
/// From this many runs on, one classical split delays the other workers more than it saves.
pub(crate) const MANY_RUNS: usize = 16;
/// Bytes past the shared prefix that LCP-level splitting first groups by, as in the thesis. It adapts from
/// there.
pub(crate) const FIRST_AREA_WIDTH: usize = 8;
/// That width shrinks after this many areas that did not complete a job; one small area may be chance.
pub(crate) const SMALL_AREAS: usize = 4;
/// After this many areas a job, on average, the scan gives up: the keys have no useful levels.
pub(crate) const AREAS_PER_JOB: usize = 512;

// Dictionaries.

/// Free units further than this from an array's end are given up, which bounds the search for a place.
#[cfg(feature = "dict")]
pub(crate) const DICT_WINDOW: usize = 384;
/// A partition with more than a group's share over this is split, so that groups can be balanced.
#[cfg(feature = "dict")]
pub(crate) const DICT_PARTS_PER_GROUP: usize = 16;

// The runtime.

/// Nodes up to this many tenths of the local distance apart share a socket. Firmware gives sub-NUMA
/// clusters 11 to 17, and other sockets 20 or more.
pub(crate) const SOCKET_DISTANCE: u32 = 17;
/// Reading a sort's input and writing its output is about one part in this many of the other memory
/// traffic, by the counts in docs/numa.md. A node that holds all input gets that much less scratch.
pub(crate) const SCRATCH_PER_INPUT: usize = 3;
/// How long a lent thread waits for a task before it goes back to its host, whose work it may be holding up.
pub(crate) const LENT_PATIENCE: Duration = Duration::from_millis(10);
/// How long an idle worker keeps looking before it sleeps: about the cost of waking it.
pub(crate) const IDLE_PATIENCE: Duration = Duration::from_micros(50);
/// The time between two progress reports: about one frame of a display.
pub(crate) const PROGRESS_INTERVAL: Duration = Duration::from_millis(20);
/// Pages that are looked up for each group, to find where an input changes node: about 20 µs of system
/// calls.
pub(crate) const PROBES_PER_GROUP: usize = 128;
/// An input that changes node more often than this, per group, counts as interleaved: the probes cannot
/// follow it.
pub(crate) const SEGMENTS_PER_GROUP: usize = 12;
/// Smaller buffers come from the allocator, which reuses memory without a page fault. They are not placed,
/// for they live in cache.
pub(crate) const MAPPED_BYTES: usize = 1 << 20;
/// Less text than this is read and indexed on the calling thread, in less time than waking workers takes.
pub(crate) const PARALLEL_READ_BYTES: usize = 1 << 20;

// How far ahead loops prefetch. Each distance covers about one memory access at its loop's pace.

/// Keys of ties that are prefetched at once. Page walks overlap only within a burst.
pub(crate) const TIE_BURST: usize = 16;
/// How many keys before its use such a burst starts.
pub(crate) const TIE_LEAD: usize = 24;
/// Blocks of a bucket, which are too short for the hardware prefetcher.
pub(crate) const BLOCKS_AHEAD: usize = 3;
/// Records of a run, in a merge.
pub(crate) const RECS_AHEAD: usize = 48;
/// Keys, in the check for sorted input.
pub(crate) const PRESORTED_AHEAD: usize = 64;
/// Elements that are moved into their sorted order.
pub(crate) const MOVED_AHEAD: usize = 40;
/// Keys that are copied into their sorted order.
pub(crate) const GATHER_AHEAD: usize = 16;
/// Cache lines at the start of a fragment. The hardware follows a longer one by itself.
#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) const PREFETCHED_FRAGMENT_LINES: usize = 16;
/// Rows of an Arrow array that are taken.
#[cfg(feature = "arrow")]
pub(crate) const ARROW_ROWS_AHEAD: usize = 24;

// The sizes of tasks. Each takes a millisecond or so: long against its scheduling, short against its phase.

/// Values that one task makes, or rows that it looks at, in a simple pass.
pub(crate) const VALUES_PER_TASK: usize = 1 << 17;
/// Keys whose bytes one task copies or encodes.
pub(crate) const COPIED_KEYS_PER_TASK: usize = 1 << 16;
/// Elements that one task moves: enough that its indices fill whole huge pages, which it frees.
pub(crate) const MOVED_ELEMENTS_PER_TASK: usize = 1 << 19;
/// Sorted keys among which one task finds the distinct ones.
#[cfg(feature = "dict")]
pub(crate) const DICT_KEYS_PER_TASK: usize = 1 << 15;
/// Bytes of a dictionary that one task copies and sums.
#[cfg(feature = "dict")]
pub(crate) const CHECKSUM_BYTES_PER_TASK: usize = 4 << 20;
/// Bytes that one task reads: a usual huge page.
pub(crate) const READ_BYTES_PER_TASK: usize = 2 << 20;
/// Bytes that one task returns to the system.
pub(crate) const RELEASED_BYTES_PER_TASK: usize = 16 << 20;
/// Borders between pieces of output that one task mends, at two cache misses each.
pub(crate) const BORDERS_PER_TASK: usize = 256;
/// Buckets whose fragments one task adds up: a few cache lines of each stripe's row.
pub(crate) const SUMMED_BUCKETS_PER_TASK: usize = 64;
/// Slots whose blocks one task moves.
pub(crate) const RELOCATED_SLOTS_PER_TASK: usize = 1 << 12;
/// Buckets whose moves one task plans.
pub(crate) const RELOCATED_PARTS_PER_TASK: usize = 32;
