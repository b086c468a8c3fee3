//! Reading Arrow's keys, and moving its rows.

/// Fragments that are prefetched ahead of the one being copied.
pub const FRAGMENTS_AHEAD: usize = 4;
/// Rows that show whether a column of strings has few values. That is so if a quarter of them repeat another.
pub const PROBED_ROWS: usize = 2048;
/// Rows of a column that are in cache together while they move, on the input's side and on the output's.
pub const MOVED_ROWS: usize = 1 << 15;
/// Where rows move by way of regions, one task works out a region's route. So there are this many for each worker,
/// but no more than leave 32 rows in a stripe's fragment.
pub const REGIONS_PER_WORKER: usize = 2;
pub const MOST_REGIONS: usize = MOVED_ROWS / 32;
/// Rows are read directly if fewer than one in this many are wanted.
pub const SPARSE: usize = 16;
/// And so are strings longer than this on average: one cache miss is nothing beside their copy.
pub const LONG_STRING: usize = 128;
/// What moving takes for each row, beside its values: its number in the order, and three positions of its route.
pub const ROUTE_ROW_BYTES: usize = 8 + 3 * 2;
/// What ordering by strings takes for each row, beside the encoded key: its number in the order, its key's offset, and
/// a record both in the distribution and in a node's run.
pub const STRING_KEY_ROW_BYTES: usize = 8 + 8 + 2 * 20;
/// So many bytes of wide rows count as one key, when a call decides whether to wake the workers.
pub const BYTES_PER_KEY: usize = 32;
/// The most runs of batches in one merge.
pub const FAN_IN: usize = 16;
/// The same in our own files, for runs of at least so many bytes. Their batches are then still 256 kB or more.
pub const LARGE_FAN_IN: usize = 64;
pub const LARGE_RUN_BYTES: usize = 64 << 20;
/// Each way of a merge takes about this many bytes for each column, however few rows it holds. So tables of thousands
/// of columns are merged in fewer ways, down to this many.
pub const WAY_BYTES_PER_COLUMN: usize = 1 << 10;
pub const WIDE_FAN_IN: usize = 4;
/// A run is cut into this many batches for each way of the widest merge. That merge holds two batches of each run, and
/// so takes half of the memory that sorting a run did.
pub const BATCHES_PER_WAY: usize = 4;
/// A stored batch is cut by columns into parcels of about this size, so that many workers can share it.
pub const PARCEL_BYTES: usize = 256 << 10;
/// A run has this many rows or bytes even if memory is refused, so that the sort always makes progress.
pub const LEAST_RUN_ROWS: usize = 1024;
pub const LEAST_RUN_BYTES: usize = 1 << 20;
/// A merge asks for memory to collect up to this many bytes of rows, to fill a batch.
pub const FULL_BATCH_BYTES: usize = 4 << 20;
/// Under a limit, the rows past it are dropped once there are this many for each that is kept. So the kept rows are
/// sorted again seldom.
pub const MOST_ROWS_PER_KEPT: usize = 8;
/// That waits until the rows take this much memory for each worker, or in all, so that each sort has work for all.
pub const LIMITED_BYTES_PER_WORKER: usize = 16 << 20;
pub const LIMITED_BYTES: usize = 512 << 20;
/// Nested columns are gathered in pieces that hold whole batches, if those have no more rows than this.
pub const LARGEST_PIECE_ROWS: usize = 1 << 20;
/// Rows that a merge of a caller's streams holds of all together, for each worker.
pub const MERGED_ROWS: usize = 1 << 16;

#[cfg(feature = "parquet")]
pub use files::*;

/// The command on Parquet and Arrow IPC files.
#[cfg(feature = "parquet")]
mod files {
    /// The command starts no more workers than its budget has this many bytes for. Each takes up to a quarter of them.
    pub const BUDGET_PER_WORKER: usize = 32 << 20;
    /// The allocator reuses buffers below this size, as those of pages are. Fresh ones would cost a fifth more time.
    pub const REUSED_BUFFER_BYTES: usize = 4 << 20;
    /// The bytes that are decoded at once for each worker: a usual row group.
    pub const WAVE_BYTES_PER_WORKER: usize = 16 << 20;
    /// A wave has no more tasks than this for each worker, however small its row groups are.
    pub const DECODING_TASKS_PER_WORKER: usize = 256;
    /// Row groups are encoded once they give each worker this many tasks, so that uneven columns even out.
    pub const ENCODING_TASKS_PER_WORKER: usize = 32;
    /// The rows in a batch from the sorter.
    pub const SORTED_BATCH_ROWS: usize = 1 << 15;
    /// By default a row group has this many rows, or ends at so many bytes. Queries skip whole row groups, so smaller
    /// ones skip more; DuckDB's have 122,880 rows. These two decide the output's layout, though not its rows.
    pub const ROW_GROUP_ROWS: usize = 1 << 17;
    pub const ROW_GROUP_BYTES: usize = 128 << 20;
    /// The rows in a page, which is the unit of the page index.
    pub const PAGE_ROWS: usize = 1 << 15;
    /// Values pass between our arrays and the `parquet` crate this many at a time, or about so many bytes, in cache.
    pub const STEP_ROWS: usize = 2048;
    pub const STEP_BYTES: usize = 256 << 10;
    /// Values of varying size are decoded only this many at a time, since the next ones may be far larger.
    pub const UNEVEN_STEP_ROWS: usize = 128;
    /// About the memory that reading a column takes: a page and a dictionary of the usual size, packed and unpacked.
    pub const COLUMN_READER_BYTES: usize = 4 << 20;
    /// What a column's decoder takes beside its pages: buffers for one step, and the state of its codec.
    pub const DECODER_BYTES: usize = 64 << 10;
    /// The least and the most bytes in a piece of a parked column. Smaller pieces would cost more in calls and in notes
    /// than they hold, and larger ones would leave the cache.
    pub const PARKED_PIECE_BYTES: std::ops::Range<usize> = 4 << 10..256 << 10;
    /// The most bytes in the dictionary of a column that is sorted as codes, and in one entry of it. A categorical
    /// column beyond these limits loses the order of its categories, so docs/parquet.md states them.
    pub const CODED_BYTES: usize = 8 << 20;
    pub const CODED_ENTRY_BYTES: usize = 1 << 10;
    /// The values that show whether a column chunk repeats itself enough for a dictionary.
    pub const DICTIONARY_PROBES: usize = 1024;
    /// About how many times larger a compressed Arrow IPC batch becomes.
    pub const USUAL_EXPANSION: usize = 4;
    /// A file does not record its level. This one is zstd's own default, and DuckDB's and Polars's.
    pub const ZSTD_LEVEL: i32 = 3;
    /// The share of absent values that a bloom filter lets through.
    pub const BLOOM_FALSE_POSITIVES: f64 = 0.01;
}
