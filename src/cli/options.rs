//! The flags of `numasort`. The help, the man page and the completions all come from here.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, Parser, ValueHint};

use super::csv::dialect::Quote;
use super::values::date::{Clock, DateOrder};
use super::values::number::DecimalMark;
use crate::external::Strategy;
use crate::{Algorithm, Placement, Splitter};

pub(super) const PROGRAM: &str = "numasort";
const ORDERING: &str = "Ordering options";
const OTHER: &str = "Other options of sort";
const CSV: &str = "CSV, JSON Lines, Parquet and Arrow IPC";
const EXTRA: &str = "Beyond sort";
const TUNING: &str = "Tuning and reports";
/// The headings of the options that GNU sort has too.
pub(super) const OF_SORT: [&str; 2] = [ORDERING, OTHER];

/// The long flags that each release after the first added. A new flag goes into the last list, so that it takes no
/// abbreviation from an older flag (see `find_long` in `argv.rs`). `EVERYDAY` in `help.rs` says which flags `--help`
/// explains.
pub(super) const LATER_FLAGS: &[&[&str]] = &[
    &["placement", "by", "csv", "date-order", "debug", "decimal", "each-header", "header-prefix", "locale"],
    &["row-group-rows", "backslash", "clock", "jsonl", "quote", "skip-spaces", "strict"],
];

/// Unlike clap's own parser for paths, this takes an empty one.
fn any_path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
}

/// Sort lines, records and tables, fast: a replacement for `LC_ALL=C sort`.
///
/// Order is that of the C locale, byte by byte, unless --locale is given. With no FILE, or when
/// FILE is -, standard input is read. Input that is compressed (gzip, BGZF, zstd, xz, bzip2, lz4),
/// starts with a byte-order mark or has CRLF line ends is recognised, unless --raw is given.
/// So are Parquet and Arrow IPC files, which --by sorts, as it does a folder of them.
#[derive(Debug, Parser)]
#[command(
    name = PROGRAM,
    version,
    args_override_self = true,
    disable_help_flag = true,
    disable_version_flag = true,
    infer_long_args = true
)]
#[command(
    after_help = "KEYDEF is F[.C][OPTS][,F[.C][OPTS]]: the start and stop position, where F is a field and C a byte
in it, both from 1. The stop defaults to the line's end. OPTS are ordering letters from bdfgiMhnRrV,
which replace the global ones for that key.

SIZE is a number of KiB, or has one of the suffixes b, K, M, G, T, P, E, Z, Y, or % of memory.

Exit status: 0 on success, 1 if -c or -C found disorder, 2 on trouble."
)]
pub(super) struct Options {
    /// Files to sort
    #[arg(value_name = "FILE", value_parser = any_path(), value_hint = ValueHint::FilePath)]
    pub files: Vec<PathBuf>,

    /// Ignore leading blanks
    #[arg(short = 'b', long, help_heading = ORDERING)]
    pub ignore_leading_blanks: bool,
    /// Consider only blanks, letters and digits
    #[arg(short = 'd', long, help_heading = ORDERING)]
    pub dictionary_order: bool,
    /// Fold lower case to upper case
    #[arg(short = 'f', long, help_heading = ORDERING)]
    pub ignore_case: bool,
    /// Compare as floating-point numbers
    #[arg(short = 'g', long, help_heading = ORDERING)]
    pub general_numeric_sort: bool,
    /// Compare sizes such as 2K and 1G
    #[arg(short = 'h', long, help_heading = ORDERING)]
    pub human_numeric_sort: bool,
    /// Consider only printable characters
    #[arg(short = 'i', long, help_heading = ORDERING)]
    pub ignore_nonprinting: bool,
    /// Compare as month names: anything else, then JAN to DEC
    #[arg(short = 'M', long, help_heading = ORDERING)]
    pub month_sort: bool,
    /// Compare as decimal numbers, of any length
    #[arg(short = 'n', long, help_heading = ORDERING)]
    pub numeric_sort: bool,
    /// Shuffle, keeping equal keys together
    #[arg(short = 'R', long, help_heading = ORDERING)]
    pub random_sort: bool,
    /// Take the seed of -R from FILE
    #[arg(long, value_name = "FILE", help_heading = ORDERING)]
    pub random_source: Vec<PathBuf>,
    /// Reverse the order
    #[arg(short = 'r', long, help_heading = ORDERING)]
    pub reverse: bool,
    /// general-numeric, human-numeric, month, numeric, random or version
    #[arg(long, value_name = "WORD", help_heading = ORDERING)]
    pub sort: Vec<String>,
    /// Compare numbers within text, as in v1.10
    #[arg(short = 'V', long, help_heading = ORDERING)]
    pub version_sort: bool,

    /// Merge at most N inputs or runs at once
    #[arg(long, value_name = "N", help_heading = OTHER)]
    pub batch_size: Option<usize>,
    /// Check that the input is sorted
    ///
    /// HOW is diagnose-first, quiet or silent.
    #[arg(short = 'c', long, value_name = "HOW", num_args = 0..=1, require_equals = true, default_missing_value = "diagnose-first", help_heading = OTHER)]
    pub check: Vec<String>,
    /// Like -c, but report nothing
    #[arg(short = 'C', help_heading = OTHER)]
    pub check_quietly: bool,
    /// Compress temporary data with PROG, and decompress it with PROG -d
    #[arg(long, value_name = "PROG", value_hint = ValueHint::CommandName, help_heading = OTHER)]
    pub compress_program: Vec<OsString>,
    /// Underline the part of each line that is compared
    #[arg(long, conflicts_with_all = ["output", "count", "lcp"], help_heading = OTHER)]
    pub debug: bool,
    /// Read the names of the inputs, each ended by a zero byte, from FILE
    #[arg(long, value_name = "FILE", help_heading = OTHER)]
    pub files0_from: Option<PathBuf>,
    /// Sort by a key such as 2,2 or 3n; may repeat
    #[arg(short = 'k', long, value_name = "KEYDEF", help_heading = OTHER)]
    pub key: Vec<OsString>,
    /// Merge inputs that are already sorted
    #[arg(short = 'm', long, help_heading = OTHER)]
    pub merge: bool,
    /// Write to FILE, which may be an input
    ///
    /// It is compressed if it ends in .gz, .bgz, .zst, .xz, .bz2 or .lz4.
    #[arg(short = 'o', long, value_name = "FILE", help_heading = OTHER)]
    pub output: Vec<PathBuf>,
    /// Use N threads, not all that there are
    #[arg(long, value_name = "N", help_heading = OTHER)]
    pub parallel: Option<usize>,
    /// Keep lines with equal keys in their input order
    #[arg(short = 's', long, help_heading = OTHER)]
    pub stable: bool,
    /// Use at most SIZE of memory, such as 4G
    #[arg(short = 'S', long, value_name = "SIZE", help_heading = OTHER)]
    pub buffer_size: Vec<String>,
    /// Fields end at SEP; '\t' is a tab
    ///
    /// SEP is one byte. Without it, fields end where blanks start.
    #[arg(short = 't', long, value_name = "SEP", help_heading = OTHER)]
    pub field_separator: Vec<OsString>,
    /// Put temporary data in DIR; may repeat
    ///
    /// The default is $TMPDIR, or /tmp.
    #[arg(short = 'T', long, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = OTHER)]
    pub temporary_directory: Vec<PathBuf>,
    /// Of lines with equal keys, write only the first
    ///
    /// With -c, require strict order.
    #[arg(short = 'u', long, help_heading = OTHER)]
    pub unique: bool,
    /// Lines end in a zero byte, not a newline
    #[arg(short = 'z', long, help_heading = OTHER)]
    pub zero_terminated: bool,
    /// Print this help
    #[arg(long, action = ArgAction::HelpLong, help_heading = OTHER)]
    help: Option<bool>,
    /// Print the version
    #[arg(long, action = ArgAction::Version, help_heading = OTHER)]
    version: Option<bool>,

    /// Read CSV records; the first is the header
    ///
    /// Keys are taken from the fields' values, without quotes. The delimiter is that of -t, or of a
    /// `sep=` line, or is found among comma, semicolon, tab and bar.
    #[arg(long, conflicts_with = "zero_terminated", help_heading = CSV)]
    pub csv: bool,
    /// Read JSON Lines; --by then takes paths
    ///
    /// Without this, --by recognises them by their content. A path is like user.id or tags[0], and
    /// a\.b or "a.b" is a name with a dot. Without letters, values are ordered as jq orders them.
    #[arg(long, requires = "by", conflicts_with_all = ["csv", "field_separator", "quote", "backslash", "skip_spaces"], help_heading = CSV)]
    pub jsonl: bool,
    /// Sort by NAME[:LETTERS],...; may repeat
    ///
    /// A column is a name in the header, or a number from 1. Its letters are n for numbers as
    /// spreadsheets write them, h for sizes, t for dates and times, r to reverse, and the others
    /// of -k. :asc and :desc work too. Empty cells go last, and so do those that are no number or date.
    /// A column of a Parquet or Arrow IPC file has its own type, and takes only r, n and t.
    #[arg(long, value_name = "COLUMN", conflicts_with_all = ["key", "zero_terminated"], help_heading = CSV)]
    pub by: Vec<OsString>,
    /// point or comma, where cells leave it open
    #[arg(long, value_enum, value_name = "MARK", requires = "by", help_heading = CSV)]
    pub decimal: Option<DecimalMark>,
    /// dmy, mdy or ymd, where cells leave it open
    #[arg(long, value_enum, value_name = "ORDER", requires = "by", help_heading = CSV)]
    pub date_order: Option<DateOrder>,
    /// hm or ms: what 12:30 is, where cells leave it open
    #[arg(long, value_enum, value_name = "PARTS", requires = "by", help_heading = CSV)]
    pub clock: Option<Clock>,
    /// Refuse cells that are no number or date
    #[arg(long, requires = "by", help_heading = CSV)]
    pub strict: bool,
    /// double, single or none, not what is found
    ///
    /// With this, --backslash or --skip-spaces, nothing of the quoting is found from the file.
    #[arg(long, value_enum, value_name = "KIND", help_heading = CSV)]
    pub quote: Option<Quote>,
    /// A backslash makes the next character of CSV plain text, as MySQL writes it
    #[arg(long, help_heading = CSV)]
    pub backslash: bool,
    /// Spaces after a delimiter are no part of a CSV field, so a quote may follow them
    #[arg(long, help_heading = CSV)]
    pub skip_spaces: bool,
    /// Write row groups, or batches, of N rows
    ///
    /// The default is 131072, or fewer if the rows are very wide.
    #[arg(long, value_name = "N", help_heading = CSV)]
    pub row_group_rows: Option<NonZeroUsize>,

    /// Count equal lines, as `sort | uniq -c` does
    ///
    /// With --by, count the records with equal keys, and write the first of each.
    #[arg(long, help_heading = EXTRA)]
    pub count: bool,
    /// Keep the first line, or N lines, on top
    #[arg(long, value_name = "N", num_args = 0..=1, require_equals = true, default_missing_value = "1", help_heading = EXTRA)]
    pub header: Option<usize>,
    /// Every input has the header; write it once
    #[arg(long, help_heading = EXTRA)]
    pub each_header: bool,
    /// Keep leading lines that start with TEXT on top
    ///
    /// This implies --each-header.
    #[arg(long, value_name = "TEXT", help_heading = EXTRA)]
    pub header_prefix: Option<OsString>,
    /// Sort as `sort` does in your locale, or in NAME
    #[arg(long, value_name = "NAME", num_args = 0..=1, require_equals = true, default_missing_value = "", help_heading = EXTRA)]
    pub locale: Option<OsString>,
    /// Write only the first N sorted lines
    #[arg(long, value_name = "N", help_heading = EXTRA)]
    pub limit: Option<usize>,
    /// Put before each line its longest common prefix with the line before, and a tab
    #[arg(long, conflicts_with = "count", help_heading = EXTRA)]
    pub lcp: bool,
    /// Treat input and output as plain bytes
    ///
    /// This is the default when the program is named `sort`.
    #[arg(long, help_heading = EXTRA)]
    pub raw: bool,
    /// The same as --parallel, under the name that the libraries use
    #[arg(long, value_name = "N", overrides_with = "parallel", help_heading = TUNING)]
    pub threads: Option<usize>,
    /// How each NUMA node sorts
    #[arg(long, value_enum, default_value_t, value_name = "NAME", help_heading = TUNING)]
    pub algorithm: Algorithm,
    /// How the parallel merge is cut into jobs
    #[arg(long, value_enum, default_value_t, value_name = "NAME", help_heading = TUNING)]
    pub splitter: Splitter,
    /// How runs are made when the input does not fit in memory
    #[arg(long, value_enum, default_value_t, value_name = "NAME", help_heading = TUNING)]
    pub runs: Strategy,
    /// Characters that merges cache after each LCP, 0 to 5 [default: 5]
    #[arg(long, value_name = "N", help_heading = TUNING)]
    pub cache_chars: Option<usize>,
    /// Run as if the machine had N NUMA nodes
    #[arg(long, value_name = "N", help_heading = TUNING)]
    pub emulate_nodes: Option<usize>,
    /// Where memory goes on a NUMA machine [default: local, or as numactl says]
    #[arg(long, value_enum, value_name = "HOW", help_heading = TUNING)]
    pub placement: Option<Placement>,
    /// Print statistics on standard error, as one JSON object
    #[arg(long, help_heading = TUNING)]
    pub stats: bool,
    /// Write a Chrome trace of all tasks, which Perfetto opens
    #[arg(long, value_name = "FILE", help_heading = TUNING)]
    pub trace: Option<PathBuf>,
    /// Print the man page
    #[arg(long, help_heading = TUNING)]
    pub man_page: bool,
    /// Print completions for SHELL
    #[arg(long, value_name = "SHELL", help_heading = TUNING)]
    pub completions: Option<clap_complete::Shell>,
}

impl Options {
    /// Whether the order is to be checked, so that nothing is written.
    pub fn checks(&self) -> bool {
        self.check_quietly || !self.check.is_empty()
    }
}
