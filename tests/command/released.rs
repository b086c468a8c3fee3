//! What released commands accepted and wrote, from `tests/fixtures/release-*`, still holds.

use serde_json::Value;

use super::*;

const FLAGS: &str = include_str!("../fixtures/release-0.1/flags.txt");

/// All that a command of this build prints.
fn printed(folder: &Folder, command: &str, last: &str) -> String {
    let words: Vec<&str> = command.split(' ').chain([last]).collect();
    let output = folder.run(Path::new(NUMASORT).with_file_name(words[0]), &words[1..], b"");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// A flag as a help shows it, without the name of its value.
fn shape(flag: &str) -> &str {
    flag.split_inclusive('<').next().unwrap_or_default()
}

#[test]
fn every_flag_and_abbreviation_keeps_its_meaning() {
    let (folder, mut abbreviations) = (Folder::new(), 0);
    for line in FLAGS.lines().filter(|line| !line.starts_with('#')) {
        let [command, flag, shortest] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        if command.starts_with("numasort-lab") && !cfg!(feature = "lab") {
            continue;
        }
        let help = printed(&folder, command, "--help");
        let listed = |row: &str| row.split("  ").any(|cell| shape(cell.trim()) == shape(flag));
        assert!(help.lines().any(listed), "{command} no longer lists {flag}");
        if shortest.is_empty() {
            continue;
        }
        // A missing or unwanted value draws an error, which names the flag that was understood.
        let long = flag[flag.find("--").unwrap()..].split([' ', '[']).next().unwrap();
        for abbreviation in (shortest.len()..=long.len()).map(|len| &long[..len]) {
            let misuse = format!("{abbreviation}{}", if flag.contains(" <") { "" } else { "=?" });
            let message = printed(&folder, command, &misuse);
            assert!(
                [format!("'{long}'"), format!("'{long}[")].iter().any(|name| message.contains(name)),
                "{abbreviation} no longer means {long}: {message}"
            );
            abbreviations += 1;
        }
    }
    assert!(abbreviations > 300, "{abbreviations}");
}

/// Fails unless `new` has every key of `old`, with a value of the same type.
fn assert_keys_stay(old: &Value, new: &Value, path: &str) {
    // Phases are named for people, and may change.
    let is_open = path.ends_with("phase_seconds") || path.ends_with("by_phase");
    match (old, new) {
        (Value::Object(_), Value::Object(_)) if is_open => {}
        (Value::Object(old), Value::Object(new)) => {
            for (key, value) in old {
                let path = format!("{path}.{key}");
                assert_keys_stay(value, new.get(key).unwrap_or_else(|| panic!("{path} is gone")), &path);
            }
        }
        (Value::Array(old), Value::Array(new)) if !old.is_empty() => {
            assert_keys_stay(&old[0], new.first().unwrap_or_else(|| panic!("{path} is empty")), path);
        }
        (Value::Null, _) | (_, Value::Null) => {}
        _ => assert!(std::mem::discriminant(old) == std::mem::discriminant(new), "{path} changed its type"),
    }
}

#[test]
fn the_keys_of_stats_stay() {
    let folder = Folder::new();
    folder.write("in", table(40_000));
    let old = serde_json::from_str(include_str!("../fixtures/release-0.1/stats.json")).unwrap();
    assert_keys_stay(&old, &folder.stats("in"), "stats");
}

#[cfg(feature = "lab")]
#[test]
fn the_keys_of_a_studys_results_stay() {
    let folder = Folder::new();
    folder.write("in", table(4000));
    // The singular flags are aliases, which the help does not list.
    folder.output(
        "$NUMASORT-lab study in -o . --repeats 1 --threads 2 --algorithm ps5 --splitter auto --memory 1M",
    );
    let old: Value = serde_json::from_str(include_str!("../fixtures/release-0.1/results.json")).unwrap();
    let new: Value = serde_json::from_slice(&folder.read("results.json")).unwrap();
    assert_keys_stay(&old, &new, "results");
    assert_eq!(old["format_version"], new["format_version"]);
}
