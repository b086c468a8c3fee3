//! The engine of the command and of the external sort. `stream/memory/plan.rs` turns these into sizes for one budget.
//!
//! A name that ends in `_PARTS` is a divisor: "this part of a load", for 32, is a 32nd of the load. Sizes are in bytes.

/// A load with fewer bytes than this for each node stays on one node, as with `Tuning::node_keys`.
pub const NODE_BYTES: usize = 512 << 10;
/// If less than this part of a load lies on the wrong node, it stays there: moving it would cost more than it saves.
pub const STRAY_PARTS: usize = 32;
/// A load's space is reused if it is at most 1/8 smaller or 1/32 larger than wanted. That saves clearing new pages, at
/// the price of a slightly shorter run or slightly more memory.
pub const REUSED_SPACE_PARTS: [usize; 2] = [8, 32];
/// The bytes of a workspace in which a worker can sort buckets of its cache's size, with room for the larger ones.
pub const GOOD_WORKSPACE: usize = 6 << 20;
/// The least bytes of a workspace. Below this, fixed costs dominate, so a smaller budget is exceeded instead.
pub const LEAST_WORKSPACE: usize = 256 << 10;
/// The most bytes of a workspace. Positions in it have 32 bits, and keys may be longer than their sample predicts.
pub const MOST_WORKSPACE: usize = 512 << 20;
/// All workspaces together take between a 16th and a third of the budget. The rest goes to loads, to make runs long.
pub const WORKSPACE_PARTS: [usize; 2] = [16, 3];
/// What a worker comes to hold, in quarters of a workspace. Each of its buffers keeps the largest size that
/// it had, and long lines fill other buffers than short ones do.
pub const HELD_QUARTERS: usize = 7;
/// The overdraft is this part of the budget. A sort may exceed its budget by a quarter, and long rows get half of that.
pub const OVERDRAFT_PARTS: usize = 8;
/// The most copies of a long line that a merge job holds: two rows, each with the line and a key as long, and two more
/// copies to drop the line's repeats.
pub const MERGED_COPIES: usize = 6;
/// A growing buffer is zeroed this many bytes beyond its need, so that growing is rare, and a long row wastes little.
pub const ZEROED_AHEAD: usize = 64 << 10;
/// A bucket that outgrows a workspace is ranked if its mean record has this many bytes. The list of its records
/// then takes a sixteenth of their size at most.
pub const RANKED_RECORD_BYTES: usize = 640;
/// The bytes of a worker's stack, queue and allocator arena, as measured with hundreds of workers.
pub const THREAD_BYTES: usize = 128 << 10;
/// The bytes of budget for each worker that fills tries, whose many small allocations leave gaps in each thread's heap.
#[cfg(feature = "cli")]
pub const TRIE_WORKER_BYTES: usize = 3 << 20;
/// So many workers may run on any budget, since their own memory is only a few megabytes.
pub const FREE_WORKERS: usize = 16;
/// The bytes that sorting takes for a row beside its text: a span, two records, and for the in-cache sort a ticket and
/// some room in the list of ties.
pub const ROW_BYTES: usize = 56;
/// The mean bucket takes this part of a workspace at most: few buckets pass four times the mean.
pub const BUCKETS_PER_WORKSPACE: usize = 4;
/// Buckets for each worker, so that all end at about the same time.
pub const BUCKETS_PER_WORKER: usize = 16;
/// Buckets are not made smaller than this for the workers' sake: a task should take 50 µs or more.
pub const LEAST_BUCKET_BYTES: usize = 32 << 10;
/// The least bytes in a mean fragment: a cache line, since reading a shorter fragment would waste most of one.
pub const LEAST_FRAGMENT_BYTES: usize = 64;
/// Stripes grow until the mean fragment has this many bytes, if the workspace allows: four cache lines for each jump.
pub const GOOD_FRAGMENT_BYTES: usize = 256;
/// The bytes of a bucket that are prefetched ahead of the fragment being copied: a few dozen cache lines.
pub const FRAGMENT_BYTES_AHEAD: usize = 2560;
/// The fewest fragments that are prefetched ahead. Only the start of each is, so long fragments need several too.
pub const LEAST_FRAGMENTS_AHEAD: usize = 4;
/// A bucket is not refined unless its footprint is this many times the second-level cache. Distributing it again costs
/// as much as sorting a bucket of that size from the third-level cache.
pub const LEAST_COARSE_CACHES: usize = 8;
/// A bucket of more than this part of a load is not refined, since all workers would wait for the one that does it.
/// With fewer workers than this, their number is the divisor. Only a misleading sample leaves such a bucket.
pub const LARGEST_REFINED_PARTS: usize = 32;
/// The mean finer bucket takes this part of a workspace at most. Finer buckets are so many that some pass four times
/// the mean.
pub const FINER_BUCKETS_PER_WORKSPACE: usize = 8;
/// The bytes that a finer bucket has of one bundle, on average. The 12 bytes that find them are then about a fortieth.
pub const FINER_FRAGMENT_BYTES: usize = 512;
/// Fewer finer buckets than this would not be worth a pass.
pub const LEAST_FINER_BUCKETS: usize = 4;
/// Sampled keys for each finer bucket. One worker draws and sorts them all, so they are few.
pub const FINER_OVERSAMPLING: usize = 6;
/// The bytes that are kept of such a key beyond the coarse bucket's depth, so that long keys cannot fill the memory.
pub const FINER_SAMPLE_BYTES: usize = 1 << 10;
/// Lines that are prefetched from the third-level cache, ahead of the one that is copied to the output.
pub const CACHED_LINES_AHEAD: usize = 32;
/// A column of the table of fragments is prefetched this many rows ahead, since each row is in another cache line.
pub const TABLE_ROWS_AHEAD: usize = 16;
/// A load's runs in memory take at most this many bytes for each byte of its records, or of their frames.
pub const RUN_GROWTH: f64 = 1.25;
/// Records that are looked at to learn their lengths, before the real sample is drawn.
pub const SHAPE_PROBES: usize = 64;
/// Sampled records are copied, and may take this part of their share at most.
pub const SAMPLE_PARTS: usize = 8;
/// The bytes that each probe may copy at least, so that usual lines are sampled from a small share too.
pub const LEAST_PROBE_BYTES: usize = 256;
/// Bytes of frames for each byte of records, if all records were too long to sample: a line, and a key as long.
pub const GUESSED_GROWTH: f64 = 2.0;
/// If only the first rows are wanted, buckets of a good size cover this many times as many, since a sample errs.
pub const LIMIT_MARGIN: f64 = 4.0;
/// They also cover this many further sampled keys, since a small limit would be judged from too few.
pub const LIMIT_EXTRA_KEYS: usize = 32;
/// Where records can be found only by reading on from a known start, one start in this many bytes is noted. That bounds
/// each search, and the notes take a 256th of the text.
pub const MARK_BYTES: usize = 2 << 10;
/// The bytes at the start of a CSV file that decide its delimiter and its columns' forms. A pipe can hold them. This can
/// change how a file is read, so docs/records.md states it.
#[cfg(feature = "cli")]
pub const CSV_SAMPLE_BYTES: usize = 512 << 10;
/// A quote that is still open after this many bytes is taken for a mistake, before it fills the memory.
#[cfg(feature = "cli")]
pub const LONGEST_CSV_RECORD: usize = 1 << 30;
/// Under any budget, this many bytes may be held of lines that a locale orders only by accents, case or punctuation.
#[cfg(feature = "cli")]
pub const LEAST_HELD_BYTES: usize = 64 << 20;
/// The bytes of records that are framed at once: with their frames they stay near the first-level cache.
pub const FRAMED_BYTES: usize = 32 << 10;
/// The lines that go through each stage of framing together: enough for vector loops, and a few kB of columns.
#[cfg(feature = "cli")]
pub const FRAMED_ROWS: usize = 128;
/// The bytes at the start of a text that show whether its lines are short.
pub const DENSITY_SAMPLE_BYTES: usize = 256;
/// Lines are short if that sample has more line ends than this: over three in 64 bytes, which is as many as the search
/// for longer lines takes at once.
pub const DENSE_LINE_ENDS: usize = 12;
/// Up to these mean bytes of a line, lines are copied in steps of 32, 64 and 128 bytes, and beyond them in steps of
/// 192. A step that few lines exceed is seldom mispredicted, but a longer step touches more cache lines.
pub const COPIED_LINE_BYTES: [usize; 3] = [16, 36, 104];
/// The least and the most slots in a tally: 32 KiB for the first-level cache, and 16 MiB for some of the third.
pub const TALLY_SLOTS: [usize; 2] = [1 << 10, 1 << 19];
/// Slots for each distinct line that the sample predicts. For natural text the sample predicts far too few lines.
pub const TALLY_SLOTS_PER_LINE: usize = 32;
/// A tally takes this part of a workspace at most, and so does the list that is made of it.
pub const TALLY_PARTS: usize = 4;
/// The fewest lines that a worker must have for each slot of its tally. With fewer, listing the tally
/// costs what it saved.
pub const LINES_PER_SLOT: usize = 16;
/// A tally must count one line in this many, since looking so many lines up costs about as much as sorting one.
pub const LINES_PER_TALLIED: usize = 4;
/// A tally that counts fewer lines of a stripe sits out this many stripes, so that trying again costs little.
pub const TALLY_PAUSE: usize = 16;
/// Lines whose slots are prefetched: about as many reads as the second-level cache has in flight.
pub const TALLY_AHEAD: usize = 32;
/// A section ends after this many stored bytes. Sections are short because a job's border is searched
/// for in one section of each run.
pub const SECTION_BYTES: usize = 1 << 10;
/// But a section may grow to this many times its first key, so that storing that key whole costs little.
pub const SECTION_KEYS: usize = 8;
/// A section also ends before it stands for more than this many bytes of output, which bounds a job's buffer.
pub const SECTION_WEIGHT: usize = 16 << 10;
/// Rows of more bytes count as long in a merge: a heap's steps are then nothing beside copying a row.
pub const LONG_ROW_BYTES: usize = 2 * SECTION_WEIGHT;
/// The least and the most bytes in a block: a page, and enough to make a system call's cost nothing.
pub const BLOCK_BYTES: [usize; 2] = [4 << 10, 512 << 10];
/// The most runs in one merge. Beyond it, their heads leave the cache.
pub const MOST_RUNS: usize = 512;
/// A job has at least this many sections for each run, if a workspace holds them. Finding its border searches one
/// section of each run, and should cost little beside the job.
pub const JOB_SECTIONS_PER_RUN: usize = 8;
/// A run's bytes are prefetched this far ahead of its head: eight cache lines. A job reads more streams at once than
/// the processor follows by itself.
pub const MERGED_BYTES_AHEAD: usize = 512;
/// A task that finds borders searches about this many sections, one of each run for each border, so that it is worth
/// starting.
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
/// After a read from a file, the kernel is asked to read at most this many bytes further. A disk takes some
/// milliseconds for them.
#[cfg(feature = "cli")]
pub const HINTED_BYTES: u64 = 16 << 20;
/// The page cache counts as short once the input passes this part of it, since input, runs and output
/// all go through it.
pub const PAGE_CACHE_PARTS: u64 = 3;
/// Stored bytes of one round for each worker. Larger rounds only miss the cache more.
pub const ROUND_BYTES: usize = 8 << 20;
/// Pieces of output for each worker that may be under way or waiting for their turn.
pub const PIECES_PER_WORKER: usize = 2;
/// Up to this many for each worker if pieces are small against a workspace, so that none idles while a
/// slow one is made.
#[cfg(feature = "cli")]
pub const MOST_PIECES_PER_WORKER: usize = 32;
/// PatTrieSort's tries for each worker, each for a range of keys, so that all workers end at about the same time.
pub const TRIES_PER_WORKER: usize = 8;
/// The bytes that a row adds to a trie beside its text, on average and at the worst: a leaf, a branch and a value.
pub const TRIE_ROW_BYTES: usize = 40;
/// The tries are written out once less than this part of their memory is free.
pub const TRIE_SPARE_PARTS: usize = 16;
/// The tries are also written out once one has this many bytes, which keeps its positions within 32 bits.
pub const MOST_TRIE_BYTES: usize = 1 << 29;
/// The most bytes that go into the tries between two checks of their sizes, so that none passes 32 bits meanwhile.
/// A longer record goes into no trie.
pub const MOST_PORTION_BYTES: usize = MOST_TRIE_BYTES / 16;
/// The first and the second size of the space for an input of unknown size, so that a small input starts quickly. Only
/// then does the space get the whole budget's addresses.
pub const FIRST_SPACES: [usize; 2] = [256 << 10, 16 << 20];
/// A stream that fills a load beside others claims room for this part of what it has read, so it leaves no more unused.
#[cfg(feature = "cli")]
pub const CLAIM_PARTS: usize = 4;
/// The most copies of a file's long line that `-m` holds: as read, with its key, and in three blocks.
#[cfg(feature = "cli")]
pub const MERGED_FILE_COPIES: usize = 10;
/// The most compress programs at once. Each has memory of its own, outside the budget.
pub const MOST_PROGRAMS: usize = 16;
/// The most compress programs that write one run. With as many that read it, a run costs six starts of the program.
pub const PROGRAMS_PER_RUN: usize = 3;
/// The bytes that move at once between a compress program and a temporary file: a usual pipe's capacity.
pub const PUMPED_BYTES: usize = 64 << 10;
/// The bytes of budget for each compressed input that is being decoded. Each also holds the start of its next line.
#[cfg(feature = "cli")]
pub const DECODER_BYTES: usize = 32 << 20;
/// From this many workers on, a file is written through a mapping. That costs half as much processor time again, but
/// write calls hold the file's lock, and so keep up with only about this many workers.
#[cfg(feature = "cli")]
pub const MAPPING_WORKERS: usize = 16;
/// Fewer bytes of input than this start no worker: they are sorted in the time that the workers take to start.
#[cfg(feature = "cli")]
pub const PARALLEL_BYTES: u64 = 256 << 10;
/// How many bytes ahead of its writes a shared file gets disk space. A failed sort leaves up to this much unused.
#[cfg(feature = "cli")]
pub const RESERVED_BYTES: u64 = 8 << 20;
/// The most bytes that `-m` and `-c` hold of a stream at once: few enough to stay in cache.
#[cfg(feature = "cli")]
pub const STREAM_BYTES: usize = 256 << 10;
/// The least bytes that `-m` reads of an input at once, under any budget, so that a read call brings several lines.
#[cfg(feature = "cli")]
pub const LEAST_STREAM_BYTES: usize = 1 << 10;
