//! Rewrites a command line in the conventions of GNU `sort` into one that clap reads the same way:
//! every value attached to its long option, and the files last.
//!
//! For example, `in.txt -rk2 --stab` becomes `--reverse --key=2 --stable -- in.txt`.

use std::ffi::{OsStr, OsString};
use std::iter::Peekable;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use clap::{Arg, Command};

use super::options::{LATER_FLAGS, OF_SORT};

fn needs_value(option: &Arg) -> bool {
    option.get_action().takes_values() && !option.is_require_equals_set()
}

/// The option that `name` is, or abbreviates. Of several that start with `name`, the exact match wins, then the option
/// of the earliest release, then an option of GNU sort. So a new flag never makes an old abbreviation ambiguous.
fn find_long<'c>(command: &'c Command, name: &[u8]) -> Result<&'c Arg, String> {
    let long = |option: &'c Arg| option.get_long().unwrap_or_default();
    let mut matching: Vec<&Arg> = command
        .get_arguments()
        .filter(|option| !name.is_empty() && long(option).as_bytes().starts_with(name))
        .collect();
    let rank = |option: &'c Arg| {
        let is_abbreviated = long(option).len() != name.len();
        // The first release is `None`, which is least.
        let release = LATER_FLAGS.iter().position(|flags| flags.contains(&long(option)));
        let is_our_own = !OF_SORT.contains(&option.get_help_heading().unwrap_or_default());
        (is_abbreviated, release, is_our_own)
    };
    let best = matching.iter().map(|option| rank(option)).min();
    matching.retain(|option| Some(rank(option)) == best);
    match matching[..] {
        [option] => Ok(option),
        [] => Err(format!("unrecognized option '--{}'", name.escape_ascii())),
        _ => Err(format!(
            "option '--{}' is ambiguous; it may be --{}",
            name.escape_ascii(),
            matching.into_iter().map(long).collect::<Vec<_>>().join(" or --")
        )),
    }
}

/// A position of an old-style key, `F[.C][OPTS]`, in which fields and bytes count from 0.
struct OldPosition<'t> {
    field: usize,
    offset: usize,
    letters: &'t str,
}

fn old_position(text: &[u8]) -> Option<OldPosition<'_>> {
    let text = str::from_utf8(text).ok()?;
    let (numbers, letters) =
        text.split_at(text.trim_end_matches(|letter| "bdfghiMnRrV".contains(letter)).len());
    let (field, offset) = numbers.split_once('.').unwrap_or((numbers, "0"));
    Some(OldPosition {
        field: field.parse::<u32>().ok()? as usize,
        offset: offset.parse::<u32>().ok()? as usize,
        letters,
    })
}

/// The `--key` for an old-style key that begins at `start`. Its end, if it has one, is the next of `arguments`: `+1 -2`
/// becomes `--key=2.1,2.0`.
fn old_key(start: OldPosition<'_>, arguments: &mut Peekable<impl Iterator<Item = OsString>>) -> OsString {
    let mut key = format!("--key={}.{}{}", start.field + 1, start.offset + 1, start.letters);
    let end = arguments.peek().and_then(|next| old_position(next.as_bytes().strip_prefix(b"-")?));
    if let Some(OldPosition { field, offset, letters }) = end {
        key += &format!(",{}.{offset}{letters}", (field + usize::from(offset > 0)).max(1));
        arguments.next();
    }
    key.into()
}

/// `option` as one argument, `--long=value`. A value that is needed and was not `attached` is the next of `arguments`.
fn spell_out(
    option: &Arg,
    attached: Option<&[u8]>,
    arguments: &mut impl Iterator<Item = OsString>,
) -> Result<OsString, String> {
    let name = match option.get_long() {
        Some(long) => format!("--{long}"),
        None => format!("-{}", option.get_short().unwrap_or_default()),
    };
    let mut word = name.into_bytes();
    let missing = || format!("option '{}' requires an argument", word.escape_ascii());
    let next = (attached.is_none() && needs_value(option)).then(|| arguments.next().ok_or_else(missing));
    if let Some(value) = attached.or(next.transpose()?.as_deref().map(OsStr::as_bytes)) {
        word.extend([b"=", value].concat());
    }
    Ok(OsString::from_vec(word))
}

/// The options in a cluster of `letters`, such as `rk2`. The first that needs a value takes the rest of the cluster.
fn spell_out_letters(
    command: &Command,
    letters: &[u8],
    arguments: &mut impl Iterator<Item = OsString>,
) -> Result<Vec<OsString>, String> {
    let mut options = Vec::new();
    for (at, &letter) in letters.iter().enumerate() {
        let option = command.get_arguments().find(|option| option.get_short() == Some(letter.into()));
        let option = option.ok_or_else(|| format!("invalid option -- '{}'", letter.escape_ascii()))?;
        let attached = Some(&letters[at + 1..]).filter(|rest| needs_value(option) && !rest.is_empty());
        options.push(spell_out(option, attached, arguments)?);
        if needs_value(option) {
            break;
        }
    }
    Ok(options)
}

/// The command line for clap. `arguments` lack the program's name, and the result starts with it.
pub(super) fn normalise(
    command: &Command,
    arguments: impl Iterator<Item = OsString>,
) -> Result<Vec<OsString>, String> {
    let mut arguments = arguments.peekable();
    let mut options = vec![OsString::from(command.get_name())];
    let mut files = Vec::new();
    let options_first = std::env::var_os("POSIXLY_CORRECT").is_some();
    while let Some(argument) = arguments.next() {
        match argument.as_bytes() {
            // POSIX lets -o follow the files.
            word if options_first && !files.is_empty() && !word.starts_with(b"-o") => files.push(argument),
            b"--" => files.extend(arguments.by_ref()),
            [b'-', b'-', long @ ..] => {
                let mut halves = long.splitn(2, |&byte| byte == b'=');
                let option = find_long(command, halves.next().unwrap_or_default())?;
                options.push(spell_out(option, halves.next(), &mut arguments)?);
            }
            [b'-', letters @ ..] if !letters.is_empty() => {
                options.extend(spell_out_letters(command, letters, &mut arguments)?);
            }
            word => match word.strip_prefix(b"+").and_then(old_position) {
                Some(start) => options.push(old_key(start, &mut arguments)),
                None => files.push(argument),
            },
        }
    }
    Ok([options, vec!["--".into()], files].concat())
}
