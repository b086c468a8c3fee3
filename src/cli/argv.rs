//! Rewrites a command line in the conventions of GNU `sort` into one that clap reads the same way:
//! every value attached to its long option, and the files last.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use clap::{Arg, Command};

use super::options::{LATER_FLAGS, OF_SORT};

fn needs_value(option: &Arg) -> bool {
    option.get_action().takes_values() && !option.is_require_equals_set()
}

/// The option that `name` is, or abbreviates. A later release's options never spoil an
/// earlier one's abbreviations, and within a release our own never spoil `sort`'s.
fn find_long<'c>(command: &'c Command, name: &[u8]) -> Result<&'c Arg, String> {
    let long = |option: &'c Arg| option.get_long().unwrap_or_default();
    let mut matching: Vec<&Arg> = command
        .get_arguments()
        .filter(|option| !name.is_empty() && long(option).as_bytes().starts_with(name))
        .collect();
    let rank = |option: &'c Arg| {
        let release = LATER_FLAGS.iter().position(|flags| flags.contains(&long(option)));
        (
            long(option).len() != name.len(),
            release,
            !OF_SORT.contains(&option.get_help_heading().unwrap_or_default()),
        )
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

/// An old-style position, `F[.C][OPTS]` counted from 0.
fn old_position(text: &[u8]) -> Option<(usize, usize, &str)> {
    let text = str::from_utf8(text).ok()?;
    let (numbers, letters) =
        text.split_at(text.trim_end_matches(|letter| "bdfghiMnRrV".contains(letter)).len());
    let (field, offset) = numbers.split_once('.').unwrap_or((numbers, "0"));
    Some((field.parse::<u32>().ok()? as usize, offset.parse::<u32>().ok()? as usize, letters))
}

pub(super) fn normalise(
    command: &Command,
    arguments: impl Iterator<Item = OsString>,
) -> Result<Vec<OsString>, String> {
    let mut arguments = arguments.peekable();
    let (mut options, mut files) = (vec![OsString::from(command.get_name())], vec![OsString::from("--")]);
    let options_first = std::env::var_os("POSIXLY_CORRECT").is_some();
    while let Some(argument) = arguments.next() {
        let mut add = |option: &Arg, attached: Option<&[u8]>| {
            let mut word = option
                .get_long()
                .map_or_else(
                    || format!("-{}", option.get_short().unwrap_or_default()),
                    |long| format!("--{long}"),
                )
                .into_bytes();
            let next = (attached.is_none() && needs_value(option)).then(|| {
                arguments
                    .next()
                    .ok_or_else(|| format!("option '{}' requires an argument", word.escape_ascii()))
            });
            if let Some(value) = attached.or(next.transpose()?.as_deref().map(OsStr::as_bytes)) {
                word.extend([b"=", value].concat());
            }
            options.push(OsString::from_vec(word));
            Ok::<_, String>(())
        };
        match argument.as_bytes() {
            // POSIX lets -o follow the files.
            word if options_first && files.len() > 1 && !word.starts_with(b"-o") => files.push(argument),
            b"--" => files.extend(arguments.by_ref()),
            [b'-', b'-', long @ ..] => {
                let mut halves = long.splitn(2, |&byte| byte == b'=');
                add(find_long(command, halves.next().unwrap_or_default())?, halves.next())?;
            }
            [b'-', letters @ ..] if !letters.is_empty() => {
                for (at, &letter) in letters.iter().enumerate() {
                    let option =
                        command.get_arguments().find(|option| option.get_short() == Some(letter.into()));
                    let option =
                        option.ok_or_else(|| format!("invalid option -- '{}'", letter.escape_ascii()))?;
                    add(
                        option,
                        Some(&letters[at + 1..]).filter(|rest| needs_value(option) && !rest.is_empty()),
                    )?;
                    if needs_value(option) {
                        break;
                    }
                }
            }
            word => match word.strip_prefix(b"+").and_then(old_position) {
                None => files.push(argument),
                Some((field, offset, letters)) => {
                    let mut key = format!("--key={}.{}{letters}", field + 1, offset + 1);
                    if let Some((field, offset, letters)) =
                        arguments.peek().and_then(|next| old_position(next.as_bytes().strip_prefix(b"-")?))
                    {
                        key += &format!(",{}.{offset}{letters}", (field + usize::from(offset > 0)).max(1));
                        arguments.next();
                    }
                    options.push(key.into());
                }
            },
        }
    }
    Ok([options, files].concat())
}
