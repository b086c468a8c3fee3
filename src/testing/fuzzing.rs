//! The bodies of the targets in `fuzz/`. They live here to reach the thresholds and the readers.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use crate::Runtime;
use crate::cli::order::framing::Order;
use crate::cli::order::key::LineKey;
use crate::cli::order::syntax::Syntax;
use crate::random::Random;
use crate::stream::{Format, Frames, PADDING};
use crate::testing::numbers::{TYPES, awkward_bits};
use crate::testing::oracle::{check_merge, check_sorts, on_nodes, pick, slices, tiny, vary};

/// Two bytes of settings, then keys between 0x80 bytes. Each key starts with a number of bytes to
/// take from the key before, and gets an allocation of exactly its size.
fn case(data: &[u8]) -> Option<(Runtime, Random, Vec<Vec<u8>>)> {
    static RUNTIMES: LazyLock<[Runtime; 4]> = LazyLock::new(|| {
        [on_nodes(&[1]), on_nodes(&[1; 3]).threads(1), on_nodes(&[1; 2]).threads(1), on_nodes(&[2])].map(tiny)
    });
    let (&settings, rest) = data.split_first_chunk()?;
    let mut random = Random::new(u16::from_le_bytes(settings).into());
    let mut runtime = RUNTIMES[random.below(4)].clone();
    let mut keys = Vec::<Vec<u8>>::new();
    vary(&mut runtime, &mut random);
    for (&shared, own) in rest.split(|&byte| byte == 0x80).filter_map(<[u8]>::split_first) {
        let previous = keys.last().map_or(&[][..], |key| &key[..key.len().min(shared.into())]);
        keys.push([previous, own].concat());
    }
    Some((runtime, random, keys))
}

/// Against the standard stable sort.
pub fn sort(data: &[u8]) {
    if let Some((runtime, _, keys)) = case(data) {
        check_sorts(&runtime, &slices(&keys), "fuzzing");
    }
}

/// Against the standard stable sort.
pub fn merge(data: &[u8]) {
    if let Some((runtime, mut random, keys)) = case(data) {
        check_merge(&runtime, keys, &mut random, "fuzzing");
    }
}

/// Against the standard sorts. Each key gives a number its bytes, and more numbers are drawn from the settings.
pub fn numbers(data: &[u8]) {
    if let Some((runtime, mut random, keys)) = case(data) {
        let (bits, check) = pick(&mut random, &TYPES);
        let mut patterns = awkward_bits(&mut random, bits, 300);
        patterns
            .extend(keys.iter().map(|key| key.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte))));
        check(&runtime, &patterns, "fuzzing");
    }
}

/// Against GNU sort: three bytes choose a key, and the rest is lines.
pub fn keys(data: &[u8]) {
    let Some((&[kind, place, options], text)) = data.split_first_chunk() else { return };
    let letters = ["", "f", "d", "i", "n", "h", "M", "V", "Vf", "Vd", "hf", "b", "r", "nr", "Vr", "fdr"]
        [usize::from(kind % 16)];
    let definition =
        format!("{}.{}{letters},{}.{}", place % 4 + 1, place / 4 % 4 + 1, place / 16 % 4 + 1, place / 64);
    let separator = (options & 1 == 1).then_some(b',');
    let stable = options & 2 == 2;
    let key = LineKey::parse(definition.as_bytes()).expect("a valid key");
    let order = Order {
        keys: vec![key],
        syntax: separator.map_or(Syntax::Blanks, Syntax::Separator),
        last_resort: (!stable).then_some(false),
        rules: Default::default(),
        terminator: b'\n',
        backend: crate::keys::simd::Backend::chosen().expect("a back end"),
    };
    // GNU sort 9.1 takes the byte 0x80 for a thousands separator.
    let mut lines: Vec<&[u8]> = text.split(|&byte| byte == b'\n' || byte == 0x80).collect();
    let joined = |lines: &[&[u8]]| [lines.join(&b'\n'), vec![b'\n']].concat();

    let mut command = Command::new("sort");
    command
        .env("LC_ALL", "C")
        .args(["-S1M", "-k", &definition])
        .args(separator.map(|_| "-t,"))
        .args(stable.then_some("-s"));
    let mut gnu = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("GNU sort");
    gnu.stdin.take().expect("a pipe").write_all(&joined(&lines)).expect("GNU sort reads");
    let mut text = joined(&lines);
    let mut frames = Frames::default();
    let mut at = 0;
    let len = text.len();
    text.resize(len + PADDING, 0);
    while at < len {
        at = order.frame(&text, at..len, false, &mut frames).expect("short lines");
    }
    let mut rows: Vec<_> = frames.keys.iter().map(|&key| frames.row(key)).collect();
    rows.sort_by_key(|row| row.key());
    lines = rows.iter().map(|row| &row.bytes[row.line_start..row.len]).collect();
    assert!(gnu.wait_with_output().expect("GNU sort ends").stdout == joined(&lines), "{command:?}");
}

/// The splitters of CSV records against a plain reader. The first bytes are the dialect and the size of chunks.
pub fn records(data: &[u8]) {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| on_nodes(&[1]).build().expect("a runtime"));
    if let Some((&[dialect, chunk_bytes], text)) = data.split_first_chunk() {
        crate::cli::csv::oracle::check(
            &RUNTIME.call(false).expect("a call"),
            text,
            dialect,
            chunk_bytes.into(),
        );
    }
}

/// Any cells between bars, as a column of numbers, sizes or dates, must each give a key or an error.
pub fn cells(data: &[u8]) {
    use crate::cli::values::forms::{Forms, Given, Kind, Sampled};
    let sampled = |value: &[u8]| Sampled { value: value.into(), is_among_commas: false };
    let cells: Vec<_> = data.split(|&byte| byte == b'|').map(sampled).collect();
    for kind in [Kind::Number, Kind::Size, Kind::Time] {
        let forms = Forms::study(kind, Given::default(), &cells[1..], data.len() % 2 == 0);
        for Sampled { value, .. } in &cells {
            let _ = forms.key(value).map_err(|why| forms.explain(value, why));
        }
    }
}

/// Any start of a CSV or JSON Lines file must give a way to read it or an error. The first line is `--by`.
pub fn sheets(data: &[u8]) {
    use crate::cli::sheet::{Request, Sample, Sheet};
    let Some(end) = memchr::memchr(b'\n', data) else { return };
    let request = Request {
        is_json: None,
        stated: Default::default(),
        by: vec![data[..end].into()],
        modifiers: Default::default(),
        given: Default::default(),
        has_several_fields: false,
        has_one_input: true,
        collates: false,
        backend: crate::keys::simd::Backend::chosen().expect("a back end"),
    };
    let text = &data[end + 1..];
    let line_end = crate::cli::csv::trial::line_end(text, request.stated.dialects(b'\n')).unwrap_or(b'\n');
    let sample = Sample { text, lines_before: 0, is_whole: end % 2 == 0, line_end, header_records: None };
    drop(Sheet::study(sample, &request));
}

/// The keys of two lines of JSON against a tree of each.
pub fn json(data: &[u8]) {
    let mut lines = data.split(|&byte| byte == b'\n');
    crate::cli::json::oracle::check(lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
}

/// Must give entries or an error.
pub fn run_reader(data: &[u8]) {
    drop(crate::stream::decode_arbitrary(data));
}

/// Must give answers or an error. The data is a list of changes to a valid file.
pub fn dictionary(data: &[u8]) {
    let mut bytes = include_bytes!("../../tests/fixtures/dictionary-v1.bin").to_vec();
    for &[low, high, byte] in data.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])) % bytes.len();
        bytes[at] = byte;
    }
    crate::dict::exercise(bytes);
}
