//! The engine of the command and of the external sort. `stream/memory/plan.rs` turns these into sizes for one budget.

/// A load with fewer bytes than this for each node stays on one, as with `Tuning::node_keys`.
pub const NODE_BYTES: usize = 512 << 10;
/// Pages are not moved to their nodes for less than this part of a load, which stays remote instead.
pub const STRAY_PARTS: usize = 32;
/// A load's space is reused if it is at most 1/8 smaller or 1/32 larger than wanted. That saves clearing new pages, at
/// the price of a slightly shorter run or slightly more memory.
pub const REUSED_SPACE_PARTS: [usize; 2] = [8, 32];
/// The workspace that lets a worker sort buckets of its cache's size, with room for the larger ones.
pub const GOOD_WORKSPACE: usize = 6 << 20;
/// Below this workspace, fixed costs dominate. A budget that is smaller still is passed by a constant.
pub const LEAST_WORKSPACE: usize = 256 << 10;
/// Positions in a workspace have 32 bits, and keys may be longer than their sample.
pub const MOST_WORKSPACE: usize = 512 << 20;
/// All workspaces together take between these parts of the budget. The rest makes runs long.
pub const WORKSPACE_PARTS: [usize; 2] = [16, 3];
/// What a worker comes to hold, in quarters of a workspace. Each of its buffers keeps the largest size that
/// it had, and long lines fill other buffers than short ones do.
pub const HELD_QUARTERS: usize = 7;
/// Tasks with long rows may together pass their workspaces by this part of the budget: half of the quarter by
/// which the budget may be passed.
pub const OVERDRAFT_PARTS: usize = 8;
/// A task that merges holds a row this often at most: twice with its key, and twice more to drop its repeats.
pub const MERGED_COPIES: usize = 6;
/// A growing buffer is zeroed this far beyond its need, so that growing is rare, and a long row wastes little.
pub const ZEROED_AHEAD: usize = 64 << 10;
/// A bucket that outgrows a workspace is ranked if its mean record has this many bytes. The list of its records
/// then takes a sixteenth of their size at most.
pub const RANKED_RECORD_BYTES: usize = 640;
/// A worker's stack, queue and allocator arena, as measured with hundreds of them.
pub const THREAD_BYTES: usize = 128 << 10;
/// The budget for each worker that fills tries, whose many small allocations leave gaps in each thread's heap.
#[cfg(feature = "cli")]
pub const TRIE_WORKER_BYTES: usize = 3 << 20;
/// A few workers, whose own memory is small change, run on any budget.
pub const FREE_WORKERS: usize = 16;
/// What sorting takes for a row beside its bytes: a span, two records, a ticket and a share of the ties.
pub const ROW_BYTES: usize = 56;
/// The mean bucket takes this part of a workspace at most: few buckets pass four times the mean.
pub const BUCKETS_PER_WORKSPACE: usize = 4;
/// Buckets for each worker, so that all end at about the same time.
pub const BUCKETS_PER_WORKER: usize = 16;
/// Buckets are not made smaller than this for the workers' sake: a task should take 50 µs or more.
pub const LEAST_BUCKET_BYTES: usize = 32 << 10;
/// A bucket's mean part of one stripe is at least a cache line, or reading it would waste most of one.
pub const LEAST_FRAGMENT_BYTES: usize = 64;
/// Stripes grow until that part is this long, if the workspace allows.
pub const GOOD_FRAGMENT_BYTES: usize = 256;
/// How much of a bucket is prefetched ahead of the fragment being copied: a few dozen cache lines.
pub const FRAGMENT_BYTES_AHEAD: usize = 2560;
/// The fewest fragments that are prefetched ahead. Only the start of each is, so long fragments need several too.
pub const LEAST_FRAGMENTS_AHEAD: usize = 4;
/// A bucket is not refined unless it takes this many second-level caches: a further level costs as much as
/// sorting a bucket of that size from the third.
pub const LEAST_COARSE_CACHES: usize = 8;
/// Nor is one of more than this part of a load, unless the workers are fewer. Only a failed sample leaves such.
pub const LARGEST_REFINED_PARTS: usize = 32;
/// The mean finer bucket takes this part of a workspace at most. They are so many that some pass four times the mean.
pub const FINER_BUCKETS_PER_WORKSPACE: usize = 8;
/// A finer bucket's mean part of one bundle. What finds that part then takes a fortieth of its size.
pub const FINER_FRAGMENT_BYTES: usize = 512;
/// Fewer finer buckets than this would not be worth a pass.
pub const LEAST_FINER_BUCKETS: usize = 4;
/// Sampled keys for each finer bucket, and the bytes that are kept of each beyond what the bucket's keys share.
pub const FINER_OVERSAMPLING: usize = 6;
pub const FINER_SAMPLE_BYTES: usize = 1 << 10;
/// Lines that are prefetched from the third-level cache, ahead of the one that is copied to the output.
pub const CACHED_LINES_AHEAD: usize = 32;
/// Rows of the table of fragments whose entries for one bucket are prefetched.
pub const TABLE_ROWS_AHEAD: usize = 16;
/// A load's runs in memory take at most this much for each byte of its records, or of their frames.
pub const RUN_GROWTH: f64 = 1.25;
/// Records that are looked at to learn their lengths, before the real sample is drawn.
pub const SHAPE_PROBES: usize = 64;
/// Sampled records are copied, and may take this part of the text at most.
pub const SAMPLE_PARTS: usize = 8;
/// The bytes that each probe may copy at least, so that usual lines are sampled from a small share too.
pub const LEAST_PROBE_BYTES: usize = 256;
/// Bytes of frames for each byte of records, if all records were too long to sample: a line, and a key as long.
pub const GUESSED_GROWTH: f64 = 2.0;
/// If only the first rows are wanted, buckets of a good size cover this many times as many, since a sample errs.
pub const LIMIT_MARGIN: f64 = 4.0;
/// They also cover this many further sampled keys, since a small limit would be judged from too few.
pub const LIMIT_EXTRA_KEYS: usize = 32;
/// Where records can be told apart only from the start of one, one start in this many bytes is noted.
pub const MARK_BYTES: usize = 2 << 10;
/// The start of a CSV file that decides its delimiter and its columns' forms. A pipe can hold it.
#[cfg(feature = "cli")]
pub const CSV_SAMPLE_BYTES: usize = 512 << 10;
/// A quote that is still open after this many bytes is taken for a mistake, before it fills the memory.
#[cfg(feature = "cli")]
pub const LONGEST_CSV_RECORD: usize = 1 << 30;
/// Under any budget, this much may be held of lines that a locale orders only by accents, case or punctuation.
#[cfg(feature = "cli")]
pub const LEAST_HELD_BYTES: usize = 64 << 20;
/// Records that get their keys at once: with their frames they stay near the first-level cache.
pub const FRAMED_BYTES: usize = 32 << 10;
/// Lines that go through each stage of that together: enough for vector loops, and a few kB of columns.
#[cfg(feature = "cli")]
pub const FRAMED_ROWS: usize = 128;
/// The least and the most slots in a table that counts lines: the first-level cache, and a part of the third.
pub const TALLY_SLOTS: [usize; 2] = [1 << 10, 1 << 19];
/// Slots for each distinct line that the sample predicts, which is far too few for natural text.
pub const TALLY_SLOTS_PER_LINE: usize = 32;
/// A table takes this part of a workspace at most, and so does the list that is made of it.
pub const TALLY_PARTS: usize = 4;
/// A worker's lines for each of its slots, at least. With fewer, listing the table costs what it saved.
pub const LINES_PER_SLOT: usize = 16;
/// Looking a line up costs about this part of sorting it, so a table must take in that many.
pub const LINES_PER_TALLIED: usize = 4;
/// If it does not, it sits out this many stripes.
pub const TALLY_PAUSE: usize = 16;
/// Lines whose slots are prefetched: about as many loads as the second-level cache has in flight.
pub const TALLY_AHEAD: usize = 32;
/// A section ends after this many stored bytes. A job skips half a section of each run at its start.
pub const SECTION_BYTES: usize = 1 << 10;
/// Or after this many times its first key, which is stored whole.
pub const SECTION_KEYS: usize = 8;
/// Or once it stands for this many bytes of output, which bounds a job's buffer.
pub const SECTION_WEIGHT: usize = 16 << 10;
/// Rows of more bytes count as long in a merge: a heap's steps are then nothing beside copying a row.
pub const LONG_ROW_BYTES: usize = 2 * SECTION_WEIGHT;
/// The least and the most bytes in a block: a page, and enough to make a system call's cost nothing.
pub const BLOCK_BYTES: [usize; 2] = [4 << 10, 512 << 10];
/// The most runs in one merge. Beyond it, their heads leave the cache.
pub const MOST_RUNS: usize = 512;
/// A merge job has at least this many sections for each run, if a workspace holds them: it searches one section of each
/// run for its start.
pub const JOB_SECTIONS_PER_RUN: usize = 8;
/// A run's bytes are prefetched this far ahead of its head: eight cache lines. A job reads more streams at once than the
/// processor follows by itself.
pub const MERGED_BYTES_AHEAD: usize = 512;
/// A task that finds borders searches about this many sections, one of each run for each border, so that it is worth a
/// task.
pub const BORDER_SEARCHES_PER_TASK: usize = 256;
/// A window is refilled once more than this part of it is free, so that it is not read a block at a time.
pub const REFILL_PARTS: usize = 4;
/// Runs of mostly long rows are merged in rounds up to this many for each worker. Each such row is a job, whose border
/// is compared with a row of every run, so with more runs one thread's heap is faster.
pub const LONG_RUNS_PER_WORKER: usize = 2;
/// `-m` encodes a load of a sorted input in this many stripes for each worker, so that all end at about the same time.
#[cfg(feature = "cli")]
pub const ENCODED_STRIPES_PER_WORKER: usize = 2;
/// The least and the most bytes in such a stripe: enough to be worth a task, and few enough to stay in cache.
#[cfg(feature = "cli")]
pub const ENCODED_STRIPE_BYTES: [usize; 2] = [STREAM_BYTES / 8, STREAM_BYTES];
/// Storage counts as slow if one read in this many has to wait. The kernel's own read-ahead hides the others.
pub const READS_PER_WAIT: usize = 4;
/// One-byte reads that show whether the next load of a file is in the page cache.
#[cfg(feature = "cli")]
pub const CACHE_PROBES: u64 = 4;
/// Workers for each reader. Reading a byte takes about a tenth of the processor time that sorting it does.
pub const WORKERS_PER_READER: usize = 4;
/// The least and the most readers of a group: enough requests at once for one disk, and for a node's disks.
pub const READERS_PER_GROUP: [usize; 2] = [4, 32];
/// After a read from a file, the kernel is asked to read this much further at most. A disk takes some
/// milliseconds for it.
#[cfg(feature = "cli")]
pub const HINTED_BYTES: u64 = 16 << 20;
/// Input, runs and output each pass through the page cache, so it is short once the input passes this part of it.
pub const PAGE_CACHE_PARTS: u64 = 3;
/// Stored bytes of one round for each worker. Larger rounds only miss the cache more.
pub const ROUND_BYTES: usize = 8 << 20;
/// Pieces of output for each worker that may be under way or waiting for their turn.
pub const PIECES_PER_WORKER: usize = 2;
/// As many as this, if they are small against a workspace, so that no worker idles while a slow piece is made.
#[cfg(feature = "cli")]
pub const MOST_PIECES_PER_WORKER: usize = 32;
/// PatTrieSort's tries for each worker, each for a range of keys, so that all workers end at about the same time.
pub const TRIES_PER_WORKER: usize = 8;
/// What a row adds to a trie beside its bytes, on average and at the worst: a leaf, a branch and a value.
pub const TRIE_ROW_BYTES: usize = 40;
/// The tries are written out once less than this part of their memory is free.
pub const TRIE_SPARE_PARTS: usize = 16;
/// Or once one has this many bytes, which keeps its positions within 32 bits. No step adds more.
pub const MOST_TRIE_BYTES: usize = 1 << 29;
/// A stream's first room, and its second. Only then does it get the whole budget's addresses.
pub const FIRST_SPACES: [usize; 2] = [256 << 10, 16 << 20];
/// A stream that shares a load claims room for this part of what it has read, so it leaves no more unused.
#[cfg(feature = "cli")]
pub const CLAIM_PARTS: usize = 4;
/// `-m` holds a long line of a file this often at most: as read, with its key, and in three blocks.
#[cfg(feature = "cli")]
pub const MERGED_FILE_COPIES: usize = 10;
/// The most compress programs at once. Each has memory of its own, outside the budget.
pub const MOST_PROGRAMS: usize = 16;
/// The most compress programs that write one run. With those that read it, a run costs six starts.
pub const PROGRAMS_PER_RUN: usize = 3;
/// What is moved at once between a compress program and a temporary file: a usual pipe's capacity.
pub const PUMPED_BYTES: usize = 64 << 10;
/// The budget for each compressed input that is decoded at once, since each also holds the start of its next line.
#[cfg(feature = "cli")]
pub const DECODER_BYTES: usize = 32 << 20;
/// From this many workers on, a file is written through a mapping. That costs half as much processor
/// time again, but a write call holds the file's lock, and keeps up with about this many.
#[cfg(feature = "cli")]
pub const MAPPING_WORKERS: usize = 16;
/// Less input than this starts no worker: it is sorted in the time that they take to start.
#[cfg(feature = "cli")]
pub const PARALLEL_BYTES: u64 = 256 << 10;
/// How far ahead of its writes a shared file gets disk space. A failed sort leaves up to this much unused.
#[cfg(feature = "cli")]
pub const RESERVED_BYTES: u64 = 8 << 20;
/// The most that `-m` and `-c` hold of a stream at once, which stays in cache.
#[cfg(feature = "cli")]
pub const STREAM_BYTES: usize = 256 << 10;
