//! Every size at which the engine changes method. `cargo bench --bench corpus` and `--bench
//! shapes` chose the values; tests shrink them to reach every path with few keys.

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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// Up to this many keys are sorted on the calling thread.
    pub inline_keys: usize,
    /// Up to this many records go straight to the multikey sort.
    pub local_keys: usize,
    /// The buckets that a pS5 step aims at: few enough that their write cursors stay in cache.
    /// Up to four times as many are made, if that saves another step.
    pub buckets: usize,
    /// A step makes fewer buckets rather than smaller ones than this.
    pub bucket_keys: usize,
    /// Sampled keys per bucket.
    pub oversampling: usize,
    /// The keys that a step tries the short cut for repeats on.
    pub trial_keys: usize,
    /// The most records in one block of a bucket; a power of two.
    pub block_keys: usize,
    /// The most keys that one task distributes.
    pub stripe_keys: usize,
    /// The most records that one worker sorts alone in pS5.
    pub sequential_keys: usize,
    /// The most records that a sorter can count in its 32-bit positions.
    pub position_limit: usize,
    /// LCP-mergesort makes runs of this many records, in cache, by binary merges.
    pub leaf_keys: usize,
    /// How many runs LCP-mergesort then merges at once.
    pub fan_in: usize,
    /// A merge job looks for idle workers each time it has written this many records.
    pub merge_chunk: usize,
    /// A merge job of fewer records is not split.
    pub min_job: usize,
    /// The keys of one task in a simple pass over all keys.
    pub pass_keys: usize,
    /// About how many keys a burstsort bucket takes before it bursts.
    pub burst_keys: usize,
    pub burst: BurstOptions,
}

impl Tuning {
    pub const DEFAULT: Self = Self {
        inline_keys: 1 << 15,
        local_keys: 1 << 17,
        buckets: 1024,
        bucket_keys: 8192,
        oversampling: 8,
        trial_keys: 8192,
        block_keys: 128,
        stripe_keys: 1 << 22,
        sequential_keys: 1 << 23,
        position_limit: u32::MAX as usize,
        leaf_keys: 1 << 13,
        fan_in: 32,
        merge_chunk: 1024,
        min_job: 1 << 14,
        pass_keys: 1 << 16,
        burst_keys: 8192,
        burst: BurstOptions::ALL,
    };

    #[cfg(any(test, fuzzing))]
    pub const TINY: Self = Self {
        inline_keys: 1,
        local_keys: 24,
        buckets: 8,
        bucket_keys: 4,
        oversampling: 3,
        trial_keys: 10,
        block_keys: 4,
        stripe_keys: 300,
        sequential_keys: 400,
        leaf_keys: 8,
        fan_in: 3,
        merge_chunk: 5,
        min_job: 8,
        pass_keys: 50,
        burst_keys: 8,
        ..Self::DEFAULT
    };
}
