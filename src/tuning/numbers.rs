//! Sorting by numeric keys.

use super::Caches;

/// The part of [`Tuning`](super::Tuning) for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NumberTuning {
    /// The bytes that sorting a mean bucket should keep in cache: the second level.
    pub bucket_bytes: usize,
    /// A bucket that would take more gets another step. This bounds a worker's memory.
    pub local_bytes: usize,
    /// The most bytes in a stripe's buffers. Only the line that each is filling needs to be in cache.
    pub buffered_bytes: usize,
    /// The least and the most bytes that a block aims at. A smaller one costs more to find than to move.
    pub block_bytes: [usize; 2],
    /// Fewer rows than this take less time than waking a worker for them.
    pub stripe_rows: usize,
    /// The numbers that one task counts, or writes from the counts: well under a millisecond's work.
    pub counted_rows: usize,
}

impl NumberTuning {
    pub const DEFAULT: Self = Self {
        bucket_bytes: Caches::USUAL.near,
        local_bytes: 4 << 20,
        buffered_bytes: 4 << 20,
        block_bytes: [512, 2048],
        stripe_rows: 1 << 15,
        counted_rows: 1 << 18,
    };

    #[cfg(any(test, fuzzing))]
    pub const TINY: Self = Self {
        bucket_bytes: 512,
        local_bytes: 2048,
        buffered_bytes: 512,
        block_bytes: [16, 64],
        stripe_rows: 40,
        counted_rows: 300,
    };
}

/// The most buckets that a step aims at. With more, the cursors and the classifier leave the first-level cache.
pub const MOST_BUCKETS: usize = 4096;
/// A stripe's buffers hold this part of its rows at most, since their pages are fresh.
pub const BUFFERED_PARTS: usize = 8;
/// Sampled keys for each bucket. With 8, few buckets pass three times the mean.
pub const OVERSAMPLING: usize = 8;
/// The keys that one task samples, and how many of them it prefetches.
pub const SAMPLED_PER_TASK: usize = 1024;
pub const SAMPLED_AHEAD: usize = 8;
/// Buckets are cut by interpolation alone unless one would get more than this many times its share of the sample.
pub const UNEVEN_MEANS: usize = 5;
/// Rows that are classified together, within the first-level cache.
pub const BATCH: usize = 256;
/// All workers share a bucket of equal keys if so many buckets of its size would be more than one worker's rows. It
/// would otherwise end last.
pub const SHARED_BUCKETS_PER_WORKER: usize = 4;
/// Batches between two reports of progress: well under a millisecond's work.
pub const BATCHES_PER_REPORT: usize = 256;
/// So many steps sort any number of rows, unless their samples fail. Later samples get a seed that no input can know.
pub const SEEDED_STEPS: usize = 4;
/// Samples that no input can know do not fail so often.
pub const MOST_STEPS: usize = 16;
/// A counting pass makes groups of this to twice this many integers on average, of which hardly one outgrows a window.
pub const LEAST_GROUP: usize = 3;
/// Beyond this many bytes, a pass into so many groups would miss the cache for each integer.
pub const WIDE_PASS_BYTES: usize = 1 << 20;
/// It then makes groups of this to twice this many bytes, which are sorted in the first-level cache.
pub const NARROW_GROUP_BYTES: usize = 8 << 10;
/// Numbers may be counted if there are this many for each slot of the table.
pub const COUNTED_PER_SLOT: usize = 2;
/// Rows whose keys are packed together, within the first-level cache.
pub const PACKED_ROWS: usize = 1024;
/// Larger elements do not move with their keys, but once their order is known.
pub const LARGEST_MOVED: usize = 256;
/// Elements whose places are found before any is stored, so that no load waits behind a store's address.
pub const UNROLLED: usize = 8;
/// The integers that show whether most crowd together, and the part of their range that counts as near.
pub const SKEW_PROBES: usize = 16;
pub const NEAR_PARTS: u64 = 32;
/// The most slots in a table of counts, and how many there are for each different number, so that few collide.
pub const COUNTED_SLOTS: usize = 1 << 14;
pub const SLOTS_PER_VALUE: usize = 8;
/// Counting is given up if so many slots in a row are taken. That hardly happens by chance.
pub const TRIED_SLOTS: usize = 12;
/// Counting is tried if so many numbers hold so many repeats, as those of up to about 2,000 values do.
pub const PROBED_NUMBERS: usize = 256;
pub const PROBED_REPEATS: usize = 12;
/// Integers count as nearly sorted if at most this part of them is out of order, and of so many probed neighbours.
pub const STRAY_PARTS: usize = 8;
pub const STRAY_PROBES: usize = 32;
