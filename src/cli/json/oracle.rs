//! Paths and jq's order on whole parsed trees, to which the search and the keys are held.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde_json::Value;

use super::keys;
use super::path::KeyPath;
use super::pattern::LineReader;
use super::search::Paths;

/// As `--by` has them, and as JSON pointers.
const PATHS: [(&str, &str); 5] = [(".", ""), ("a", "/a"), ("a.b", "/a/b"), ("b.0", "/b/0"), (".1.a", "/1/a")];

/// None if the answer depends on numbers that are the same as floats.
fn compare(a: &Value, b: &Value) -> Option<Ordering> {
    let rank = |value: &Value| match value {
        Value::Null => 0,
        Value::Bool(is_true) => 1 + u8::from(*is_true),
        Value::Number(_) => 3,
        Value::String(_) => 4,
        Value::Array(_) => 5,
        Value::Object(_) => 6,
    };
    let in_turn = |a: Vec<&Value>, b: Vec<&Value>| {
        let unequal =
            a.iter().zip(&b).map(|(a, b)| compare(a, b)).find(|order| *order != Some(Ordering::Equal));
        unequal.unwrap_or(Some(a.len().cmp(&b.len())))
    };
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_i64() && b.is_i64() => Some(a.as_i64().cmp(&b.as_i64())),
        (Value::Number(a), Value::Number(b)) => {
            let (a, b) = (a.as_f64()?, b.as_f64()?);
            ((a - b).abs() > 1e-9 * (1.0 + a.abs())).then(|| a.total_cmp(&b))
        }
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        (Value::Array(a), Value::Array(b)) => in_turn(a.iter().collect(), b.iter().collect()),
        (Value::Object(a), Value::Object(b)) => {
            let (a, b) = (BTreeMap::from_iter(a), BTreeMap::from_iter(b));
            match a.keys().cmp(b.keys()) {
                Ordering::Equal => in_turn(a.into_values().collect(), b.into_values().collect()),
                unequal => Some(unequal),
            }
        }
        _ => Some(rank(a).cmp(&rank(b))),
    }
}

/// Checks that line `b` reads as it does by itself after line `a`. Returns whether that took `a`'s pattern.
fn check_pattern(path: KeyPath, a: &[u8], b: &[u8]) -> bool {
    let paths = Paths::new(vec![path]);
    let mut reader = LineReader::default();
    let (mut found, mut expected) = ([&[][..]], [&[][..]]);
    let _ = reader.find(&paths, a, &mut found);
    let misses = reader.misses;
    let outcome = reader.find(&paths, b, &mut found).map(|()| found);
    assert_eq!(
        outcome,
        paths.find(b, &mut expected).map(|()| expected),
        "{} {}",
        a.escape_ascii(),
        b.escape_ascii()
    );
    outcome.is_ok() && reader.misses == misses
}

fn parse((path, _): (&str, &str)) -> KeyPath {
    KeyPath::parse_list(path.as_bytes(), b"").expect("a path").remove(0).0
}

/// Checks the keys of all [`PATHS`] in two lines, which may be anything. Returns how many pairs it compared.
pub(crate) fn check(a: &[u8], b: &[u8]) -> usize {
    PATHS.into_iter().for_each(|path| _ = check_pattern(parse(path), a, b));
    let paths = Paths::new(PATHS.map(parse).into());
    let context = format!("{} {}", a.escape_ascii(), b.escape_ascii());
    let [a, b] = [a, b].map(|line| {
        let mut raws = [&[][..]; PATHS.len()];
        let is_read = paths.find(line, &mut raws).is_ok();
        let key = |raw: &[u8]| {
            let mut key = Vec::new();
            keys::push_text(raw, true, &mut Vec::new());
            (!raw.is_empty() && keys::encode(raw, true, &mut key).is_ok()).then_some(key)
        };
        let tree = serde_json::from_slice::<Value>(line).ok();
        assert!(is_read || tree.is_none(), "{context}");
        let keys = is_read.then(|| raws.map(key));
        tree.zip(keys)
    });
    let Some(((a_tree, a_keys), (b_tree, b_keys))) = a.zip(b) else { return 0 };
    let mut compared = 0;
    for (number, (_, pointer)) in PATHS.into_iter().enumerate() {
        let (a, b) = (a_tree.pointer(pointer), b_tree.pointer(pointer));
        assert_eq!(
            [a.is_some(), b.is_some()],
            [a_keys[number].is_some(), b_keys[number].is_some()],
            "{context}"
        );
        if let Some(order) = a.zip(b).and_then(|(a, b)| compare(a, b)) {
            assert_eq!(a_keys[number].cmp(&b_keys[number]), order, "{context}");
            compared += 1;
        }
    }
    compared
}

#[cfg(test)]
#[test]
fn keys_are_those_of_parsed_trees() {
    use crate::random::Random;

    fn value(random: &mut Random, depth: usize) -> String {
        let leaves = [
            "null",
            "true",
            "false",
            "0",
            "-1",
            "7",
            "7.5",
            "1e2",
            "9007199254740993",
            "9007199254740992",
            r#""""#,
            r#""a""#,
            r#""\u0061""#,
            r#""a\u0000""#,
            r#""\"""#,
            r#""\ud83d\ude00""#,
            r#""\uffff""#,
        ];
        let name = |random: &mut Random| {
            [r#""a":"#, r#""b" : "#, r#""\u0061":"#, r#""0":"#, r#""1":"#][random.below(5)]
        };
        let count = 0..random.below(4);
        match random.below(if depth == 0 { 1 } else { 4 }) {
            0 => leaves[random.below(leaves.len())].into(),
            1 => format!("[{}]", Vec::from_iter(count.map(|_| value(random, depth - 1))).join(", ")),
            _ => format!(
                "{{{}}}",
                Vec::from_iter(count.map(|_| name(random).to_owned() + &value(random, depth - 1))).join(",")
            ),
        }
    }
    let random = &mut Random::new(1);
    let mut compared = 0;
    for _ in 0..5000 {
        let (a, mut b) = (value(random, 3), value(random, 3).into_bytes());
        compared += check(a.as_bytes(), &b);
        b.remove(random.below(b.len()));
        check(a.as_bytes(), &b);
    }
    assert!(compared > 5000, "{compared}");
}

#[cfg(test)]
#[test]
fn patterns_accept_only_what_the_parser_does() {
    let line = br#"{"a":{"b":-10.5e+3,"c":"some longer text"}, "b":[true,null,0,"x"]}"#;
    let letters = b"0019-+.eE\"\\ ,:}]\t\x01\xFFx";
    let random = &mut crate::random::Random::new(1);
    let mut taken = 0;
    for _ in 0..20_000 {
        let mut changed = line.to_vec();
        for _ in 0..1 + random.below(2) {
            let at = random.below(changed.len());
            let added = [letters[random.below(letters.len())]].into_iter().take(random.below(2));
            changed.splice(at..at + random.below(2), added);
        }
        taken +=
            usize::from(check_pattern(parse(PATHS[2 + random.below(2)]), line, &changed) && changed != line);
    }
    assert!(taken > 1000, "{taken}");
}
