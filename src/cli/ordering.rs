//! From the flags that say how lines compare and which stay on top, to an order and a rule for headers.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::csv::dialect::{Dialect, Quote, Quoting};
use super::csv::layout::Stated;
use super::exit::Failure;
use super::input::header::Rule;
use super::options::Options;
use super::order::encode::Rules;
use super::order::framing::Order;
use super::order::key::{LineKey, Modifiers};
use super::order::locale::Locale;
use super::order::syntax::Syntax;
use super::sheet::Request;
use super::values::forms::Given;
use super::values::number::DecimalMark;
use crate::Error;
use crate::keys::simd::Backend;

/// The one value of an option that may repeat only with the same value.
pub(super) fn single<'v, T: PartialEq>(values: &'v [T], what: &str) -> Result<Option<&'v T>, String> {
    if values.windows(2).all(|pair| pair[0] == pair[1]) {
        Ok(values.first())
    } else {
        Err(format!("multiple {what} specified"))
    }
}

/// The meaning of the one word that `given` abbreviates.
pub(super) fn word<T: Copy>(given: &str, option: &str, words: &[(&str, T)]) -> Result<T, Failure> {
    if let [&(_, meaning)] = words.iter().filter(|(word, _)| word.starts_with(given)).collect::<Vec<_>>()[..]
    {
        return Ok(meaning);
    }
    let valid = words.iter().map(|&(word, _)| word).collect::<Vec<_>>().join(", ");
    // GNU sort has status 1 for this mistake alone.
    Err(Failure(Error::Config(format!("invalid argument '{given}' for '{option}'; valid are {valid}")), 1))
}

/// The ordering options that stand outside any key.
fn global_modifiers(options: &Options) -> Result<Modifiers, Failure> {
    let mut global = Modifiers {
        blanks_at_start: options.ignore_leading_blanks,
        blanks_at_end: options.ignore_leading_blanks,
        dictionary: options.dictionary_order,
        fold: options.ignore_case,
        general: options.general_numeric_sort,
        human: options.human_numeric_sort,
        printable: options.ignore_nonprinting,
        month: options.month_sort,
        numeric: options.numeric_sort,
        random: options.random_sort,
        reverse: options.reverse,
        version: options.version_sort,
    };
    for given in &options.sort {
        let words = [
            ("general-numeric", b"g"),
            ("human-numeric", b"h"),
            ("month", b"M"),
            ("numeric", b"n"),
            ("random", b"R"),
            ("version", b"V"),
        ];
        global.apply(word(given, "--sort", &words)?, false);
    }
    Ok(global)
}

/// The keys of `-k`. A key without letters gets the `global` ones. The keys of `--by` are added later, by the sheet.
fn keys(options: &Options, global: Modifiers, has_records: bool) -> Result<Vec<LineKey>, String> {
    let parsed = options.key.iter().map(|definition| LineKey::parse(definition.as_bytes()));
    let mut keys = parsed.collect::<Result<Vec<_>, _>>()?;
    keys.iter_mut()
        .filter(|key| key.modifiers == Modifiers::default())
        .for_each(|key| key.modifiers = global);
    // `-r` alone needs no key, since the last resort can be reversed.
    let is_byte_order = (Modifiers { reverse: false, ..global }) == Modifiers::default();
    if keys.is_empty() && options.by.is_empty() && (has_records || !is_byte_order) {
        keys.push(LineKey::whole_line(global));
    }
    keys.iter().try_for_each(|key| key.modifiers.check())?;
    Ok(if has_records { keys.into_iter().map(LineKey::for_csv).collect() } else { keys })
}

/// The byte that an argument of `-t` stands for.
fn separator(given: &OsString) -> Result<u8, String> {
    match given.as_bytes() {
        [] => Err("empty tab".to_owned()),
        &[byte] => Ok(byte),
        b"\\0" => Ok(0),
        b"\\t" => Ok(b'\t'),
        _ => Err(format!("multi-character tab '{}'", given.display())),
    }
}

/// What `-R` hashes keys with. The random source is read only if some key may be shuffled.
fn salt(options: &Options, global: Modifiers, keys: &[LineKey]) -> Result<[u8; 16], Failure> {
    let source = single(&options.random_source, "random sources")?;
    let source = source.map_or(Path::new("/dev/urandom"), PathBuf::as_path);
    // Only the header tells a name from letters, so any `R` after a colon counts.
    let may_shuffle = |by: &OsString| {
        let suffixes = by.as_bytes().split(|&byte| byte == b':').skip(1);
        global.random || suffixes.flatten().any(|&letter| letter == b'R')
    };
    let mut salt = [0; 16];
    if keys.iter().any(|key| key.modifiers.random) || options.by.iter().any(may_shuffle) {
        File::open(source)
            .and_then(|mut file| file.read_exact(&mut salt))
            .map_err(Error::file("read 16 random bytes from", source))?;
    }
    Ok(salt)
}

pub(super) fn order(options: &Options) -> Result<(Order, Rule), Failure> {
    let global = global_modifiers(options)?;
    let has_records = options.csv || !options.by.is_empty();
    let keys = keys(options, global, has_records)?;
    let separators = options.field_separator.iter().map(separator).collect::<Result<Vec<_>, _>>()?;
    let salt = salt(options, global, &keys)?;
    let separator = single(&separators, "field separators")?.copied();
    let stated = stated_dialect(options, separator, has_records)?;
    let syntax = match separator {
        // This is a stand-in: the first input settles the dialect, or turns out to be JSON Lines.
        _ if has_records => Syntax::Csv(Dialect::rfc_4180(b',')),
        Some(byte) => Syntax::Separator(byte),
        None => Syntax::Blanks,
    };
    let is_c = |name: &&OsString| *name == "C" || *name == "POSIX";
    let locale =
        options.locale.as_ref().filter(|name| !is_c(name)).map(|name| Locale::new(name)).transpose()?;
    let is_stable = options.stable || options.unique;
    let order = Order {
        last_resort: (options.by.is_empty() && (keys.is_empty() || !is_stable)).then_some(options.reverse),
        keys,
        syntax,
        rules: Rules { salt, locale: locale.map(Arc::new), sections: false, is_strict: options.strict },
        terminator: if options.zero_terminated { 0 } else { b'\n' },
        backend: Backend::chosen()?,
    };
    let rule = header_rule(options, &order, stated, global)?;
    Ok((order, rule))
}

/// What the flags say of the CSV dialect. Any one of `--quote`, `--backslash` and `--skip-spaces` settles all three.
fn stated_dialect(options: &Options, delimiter: Option<u8>, has_records: bool) -> Result<Stated, String> {
    let quoting = (options.quote.is_some() || options.backslash || options.skip_spaces).then_some(Quoting {
        quote: options.quote.unwrap_or(Quote::Double),
        backslash: options.backslash,
        skips_spaces: options.skip_spaces,
    });
    let stated = Stated { delimiter, quoting };
    if quoting.is_some() && !has_records {
        Err("--quote, --backslash and --skip-spaces need --csv or --by".into())
    } else if has_records && !stated.dialects(b'\n').all(Dialect::is_sound) {
        Err("a quote, an escaping backslash or a line end cannot be the delimiter of CSV".into())
    } else {
        Ok(stated)
    }
}

fn header_rule(
    options: &Options,
    order: &Order,
    stated: Stated,
    modifiers: Modifiers,
) -> Result<Rule, String> {
    let prefix = options.header_prefix.as_ref().map(|prefix| prefix.as_bytes().to_vec());
    if prefix.as_ref().is_some_and(Vec::is_empty) {
        return Err("--header-prefix needs a text, such as '#'".into());
    }
    let mark = |locale: &Arc<Locale>| {
        if locale.decimal_point == b',' { DecimalMark::Comma } else { DecimalMark::Point }
    };
    let has_records = order.syntax.dialect().is_some();
    let records = has_records.then(|| Request {
        is_json: if options.csv || stated != Stated::default() {
            Some(false)
        } else {
            options.jsonl.then_some(true)
        },
        stated,
        by: options.by.iter().map(|by| by.as_bytes().to_vec()).collect(),
        modifiers,
        given: Given {
            mark: options.decimal,
            locale_mark: order.rules.locale.as_ref().map(mark),
            date_order: options.date_order,
            clock: options.clock,
        },
        has_one_input: false,
        collates: order.rules.collation().is_some(),
        has_several_fields: order.keys.iter().any(|key| key.first_field() > 0),
        backend: order.backend,
    });
    Ok(Rule {
        each: options.each_header || has_records || prefix.is_some(),
        prefix,
        lines: options.header,
        records,
        separator: stated.delimiter.filter(|_| !(has_records || options.raw || options.zero_terminated)),
    })
}
