//! The flags that a table's sort cannot honour.

use std::io::IsTerminal;
use std::path::Path;

use super::inputs::{TableFiles, TableKind};
use crate::cli::codec::compression::Compression;
use crate::cli::exit::warn;
use crate::cli::options::{Options, PROGRAM};
use crate::external::Strategy;

/// Names of files that hold text.
const TEXT_EXTENSIONS: [&str; 7] = ["csv", "tsv", "txt", "json", "jsonl", "ndjson", "psv"];

/// Fails if `options` ask for something that the `inputs` cannot give.
pub(in crate::cli) fn refuse_for_tables(options: &Options, inputs: &TableFiles) -> Result<(), String> {
    let kind = inputs.kind;
    let of_text = [
        ("-b", options.ignore_leading_blanks),
        ("-d", options.dictionary_order),
        ("-f", options.ignore_case),
        ("-h", options.human_numeric_sort),
        ("-i", options.ignore_nonprinting),
        ("-M", options.month_sort),
        ("-R", options.random_sort),
        ("-V", options.version_sort),
        ("-k", !options.key.is_empty()),
        ("-t", !options.field_separator.is_empty()),
        ("-z", options.zero_terminated),
        ("--sort", !options.sort.is_empty()),
        ("--random-source", !options.random_source.is_empty()),
        ("--compress-program", !options.compress_program.is_empty()),
        ("--debug", options.debug),
        ("--csv", options.csv),
        ("--decimal", options.decimal.is_some()),
        ("--date-order", options.date_order.is_some()),
        ("--clock", options.clock.is_some()),
        ("--jsonl", options.jsonl),
        ("--quote", options.quote.is_some()),
        ("--backslash", options.backslash),
        ("--skip-spaces", options.skip_spaces),
        ("--count", options.count),
        ("--header", options.header.is_some()),
        ("--each-header", options.each_header),
        ("--header-prefix", options.header_prefix.is_some()),
        ("--locale", options.locale.as_ref().is_some_and(|name| name != "C" && name != "POSIX")),
        ("--lcp", options.lcp),
        ("--runs", !matches!(options.runs, Strategy::Auto | Strategy::Sorted)),
        ("--trace", options.trace.is_some()),
    ];
    let refused = of_text.iter().find_map(|&(flag, is_given)| is_given.then_some(flag));
    if options.by.is_empty() {
        return Err(format!(
            "{} is in {} format: sort its rows with --by COLUMN{}, or its bytes as lines with --raw",
            inputs.files[0].path.display(),
            kind.name(),
            refused.map_or(String::new(), |flag| format!(" and without {flag}"))
        ));
    }
    if let Some(flag) = refused {
        return Err(format!("{flag} cannot be used on {} files", kind.name()));
    }
    match options.output.first() {
        Some(output) if names_other_format(output, kind) => Err(format!(
            "cannot mix formats: the output is {} like the input, which the name {} does not say",
            kind.name(),
            output.display()
        )),
        None if !options.checks() && std::io::stdout().is_terminal() => {
            Err(format!("will not write {} to a terminal; name a file with -o", kind.name()))
        }
        _ => Ok(()),
    }
}

/// For a sort of text, which converts nothing.
pub(in crate::cli) fn warn_if_named_as_table(output: &Path) {
    if let Some(kind) = TableKind::by_extension(output) {
        warn(PROGRAM, output, &format!("will hold text like the input, and not {}", kind.name()));
    }
}

fn names_other_format(output: &Path, kind: TableKind) -> bool {
    let extension = output.extension().unwrap_or_default();
    TableKind::by_extension(output).is_some_and(|named| named != kind)
        || Compression::by_extension(output).is_some()
        || TEXT_EXTENSIONS.iter().any(|text| extension.eq_ignore_ascii_case(text))
}
