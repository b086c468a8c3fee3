//! What released commands accepted and wrote, from `tests/fixtures/release-*`, still holds.
//! Each release's folder has only the flags and the keys that the release added.

use serde_json::Value;

use super::*;

const RELEASES: [&str; 2] = ["d388f3e", "e087f3a"];

/// The text of one fixture, for each release.
fn fixtures(name: &str) -> [String; RELEASES.len()] {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
    RELEASES.map(|release| std::fs::read_to_string(format!("{folder}/release-{release}/{name}")).unwrap())
}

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
    let folder = Folder::new();
    let mut abbreviations = 0;
    for line in fixtures("flags.txt").concat().lines().filter(|line| !line.starts_with('#')) {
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
        // A missing or unwanted value draws an error, which names the flag that was understood: as it is typed, or
        // in words, as in "the locale '?' is not installed".
        let long = flag[flag.find("--").unwrap()..].split([' ', '[']).next().unwrap();
        let names = [format!("'{long}'"), format!("'{long}["), format!("the {} '?'", &long[2..])];
        for abbreviation in (shortest.len()..=long.len()).map(|len| &long[..len]) {
            let misuse = format!("{abbreviation}{}", if flag.contains(" <") { "" } else { "=?" });
            let message = printed(&folder, command, &misuse);
            assert!(
                names.iter().any(|name| message.contains(name)),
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
    let [plain, traced] = ["in", "--trace trace in"].map(|arguments| folder.stats(arguments));
    let only_with_a_trace = ["work_seconds", "critical_path_seconds"];
    for fixture in fixtures("stats.json") {
        let mut old: Value = serde_json::from_str(&fixture).unwrap();
        assert_keys_stay(&old, &traced, "stats with a trace");
        old.as_object_mut().unwrap().retain(|key, _| !only_with_a_trace.contains(&key.as_str()));
        assert_keys_stay(&old, &plain, "stats");
    }
}

#[cfg(feature = "lab")]
#[test]
fn the_keys_of_a_studys_results_stay() {
    let folder = Folder::new();
    folder.write("in", table(4000));
    // The singular flags are aliases, which the help does not list.
    folder.output(
        "$NUMASORT-lab study in -o . --repeats 1 --threads 2 --algorithm ps5 --splitter auto --memory 1M \
         --ways 2 --guards-off scan-halving --policies large-first",
    );
    let new: Value = serde_json::from_slice(&folder.read("results.json")).unwrap();
    let released = fixtures("results.json").map(|fixture| serde_json::from_str::<Value>(&fixture).unwrap());
    for old in &released {
        assert_keys_stay(old, &new, "results");
    }
    assert_eq!(released[0]["format_version"], new["format_version"]);
}
