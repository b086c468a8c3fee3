//! What the first bytes of an input say of whether it is JSON Lines.

use serde::de::IgnoredAny;
use serde_json::Deserializer;

use super::search::{Child, each_child, trim};
use crate::cli::values::forms::show;

/// How the first JSON value of a text ends.
enum End {
    /// After this many bytes.
    At(usize),
    /// Not within the text.
    Later,
    /// It is no JSON.
    Never,
}

fn end_of_first(text: &[u8]) -> End {
    let mut values = Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => End::At(values.byte_offset()),
        Some(Err(error)) if error.is_eof() => End::Later,
        _ => End::Never,
    }
}

fn first_line(text: &[u8]) -> &[u8] {
    trim(text.split(|&byte| byte == b'\n').next().unwrap_or_default())
}

pub(crate) fn first_line_is_one_value(sample: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(first_line(sample)).is_ok()
}

/// The lines that show whether a first line of JSON is a record, or a title above CSV.
const TELLING_LINES: usize = 20;

/// Whether an input that starts with `sample` is JSON of any layout, and not CSV with a header such as `[id],name`.
pub(crate) fn is_json(sample: &[u8]) -> bool {
    let opens = |text: &[u8]| matches!(text.first(), Some(b'{' | b'['));
    let text = trim(sample);
    match end_of_first(text) {
        _ if !opens(text) => false,
        End::At(len) if text[..len].contains(&b'\n') => true,
        End::At(len) => {
            let rest = first_line(&text[len..]);
            let lines = text.split(|&byte| byte == b'\n').map(trim).filter(|line| !line.is_empty());
            let (opening, others): (Vec<_>, Vec<_>) = lines.take(TELLING_LINES).partition(|line| opens(line));
            (matches!(rest, b"" | b",") || opens(rest)) && opening.len() >= others.len()
        }
        End::Later => true,
        End::Never => text[0] == b'{' && trim(&text[1..]).starts_with(b"\""),
    }
}

/// Refuses JSON that has not one record in each line. The `sample` may be the `whole` input, and an array may be a
/// record if the paths `suit_arrays`.
pub(crate) fn refuse_other_layouts(sample: &[u8], is_whole: bool, suit_arrays: bool) -> Result<(), String> {
    let text = trim(sample);
    let len = match end_of_first(text) {
        End::At(len) => len,
        End::Later if !is_whole => text.len(),
        _ => return Ok(()),
    };
    let spans_lines = text[..len].contains(&b'\n');
    if text.starts_with(b"[") && (spans_lines || len == text.len() && !suit_arrays) {
        Err("it is one big JSON array, not JSON Lines; convert it first, with jq -c '.[]'".into())
    } else if spans_lines {
        Err("it is pretty-printed JSON, not JSON Lines; convert it first, with jq -c .".into())
    } else {
        Ok(())
    }
}

/// For a message: what a path can start with in the first line of `sample`.
pub(crate) fn describe_first_line(sample: &[u8]) -> String {
    const MOST_SHOWN: usize = 30;
    let mut steps = Vec::new();
    let add = |child: Child<'_>, _| match child {
        _ if steps.len() > MOST_SHOWN => {}
        _ if steps.len() == MOST_SHOWN => steps.push("and more".into()),
        Child::Member(name) => steps.push(format!("'{}'", show(&name).replace('.', "\\."))),
        Child::Element(index) => steps.push(format!("'[{index}]'")),
    };
    match each_child(first_line(trim(sample)), add) {
        Ok(()) if !steps.is_empty() => format!("; the first has {}", steps.join(", ")),
        _ => String::new(),
    }
}
