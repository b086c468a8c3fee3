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
/// The scratch memory that ordering takes for a row, beside its keys.
pub const ROW_BYTES: usize = 80;
/// The most runs of batches in one merge.
pub const FAN_IN: usize = 16;
/// The batches that a run is cut into. A merge holds two of each run, and so takes half of what the sort did.
pub const RUN_BATCHES: usize = 4 * FAN_IN;
/// Rows that are sorted at once even if memory is refused, so that the sort always gets on.
pub const LEAST_RUN_ROWS: usize = 1024;
/// Rows that a merge of a caller's streams holds of all together, for each worker.
pub const MERGED_ROWS: usize = 1 << 16;
