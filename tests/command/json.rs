//! JSON Lines.

use super::csv::{check, refused, warned};
use super::untidy::WAYS;
use super::*;

/// Sorts `values`, each as the member `v` of a line, from their reverse order.
#[track_caller]
fn assert_rising(flags: &str, values: &str) {
    let lines: Vec<_> = values.split('|').map(|value| format!("{{\"v\": {value}}}\n")).collect();
    check(flags, &lines.iter().rev().cloned().collect::<String>(), &lines.concat());
}

#[test]
fn seeded_files_match_python() {
    match_python("json_oracle.py", 20);
}

#[test]
fn values_are_in_jqs_order() {
    assert_rising(
        "--by v",
        r#"false|true|-1e400|-1|0.5|9007199254740992|9007199254740993|1E400|""|"\u0000"|"\n"|"A"|"\u00e9"|"ê"|[]|[null]|[1]|[1,2]|[2]|{}|{"a":2}|{"b":0,"a":1}|{"b":1}|null"#,
    );
    assert_rising("--by v:desc", r#"{}|"a"|1|false|null"#);
    check("--by v -u", "{\"v\":1.0}\n{\"v\":1}\n{\"v\":2,\"v\":10e-1}\n", "{\"v\":1.0}\n");
    check("--by v", "\n{}\n{\"v\":null}\r\n {\"v\":1}", " {\"v\":1}\n{}\n{\"v\":null}\r\n\n");
}

#[test]
fn letters_are_those_of_csv() {
    assert_rising("--by v:n", r#"1.234|"1,5"|"2 €"|1e3|"""#);
    assert_rising("--by v:t", r#""2023-01-01"|1700000000|"2024-01-01T00:00Z"|1800000000000"#);
    assert_rising("--by v:f", r#""a"|"\u0042"|"c"|null"#);
    assert_rising("--by v:h", r#"5|"1 KiB"|"1.5 GB""#);
    warned("--by v:n", "{\"v\":[]}\n{\"v\":1}\n", "{\"v\":1}\n{\"v\":[]}\n", &["'[]' in line 1, path 'v'"]);
}

#[test]
fn paths() {
    let one = r#"{"a":{"b":1},"a.b":1,"l":[9,{"c":1}],"x:y":1,"p,q":1}"#;
    let two = one.replace('1', "2");
    let paths =
        ["a.b", ".a.b", r"a\.b", "\"a.b\"", ".[\"a.b\"]", "l[1].c", "l.1.c", "x:y", r"p\,q", "l[0],a", "."];
    for path in paths {
        check(&format!("--by '{path}'"), &format!("{two}\n{one}\n"), &format!("{one}\n{two}\n"));
    }
    check("--by '[1]:r'", "[1,2]\n[0,3]\n", "[0,3]\n[1,2]\n");
    check("--jsonl --by .", "10\n9\n", "9\n10\n");
    check("--by '[id]'", "[id],n\nb,1\na,2\n", "[id],n\na,2\nb,1\n");
    check("--by 2:n --header=0", "{\"a\":2}\t5\n{\"a\":1}\t3\n", "{\"a\":1}\t3\n{\"a\":2}\t5\n");
    check("--by a", "{\"src\":1}\na,b\n2,x\n1,y\n", "{\"src\":1}\na,b\n1,y\n2,x\n");
    refused("--by a.c", one, &["no line has the path 'a.c'", r"'a', 'a\.b', 'l'"]);
    refused("--by 'l[x]'", one, &["no path"]);
}

#[test]
fn a_name_inside_another_value_is_not_taken_for_the_key() {
    let folder = Folder::new();
    let line = |number: usize| format!("{{\"v\":{number}}}\n");
    let decoy = "{\"w\":{\"v\":99999},\"v\":-1}\n";
    folder.write("in", (0..60_000).rev().map(line).collect::<String>() + decoy);
    for flags in WAYS {
        folder.assert_gives(
            &format!("$NUMASORT --by v {flags} in"),
            &(decoy.to_owned() + &(0..60_000).map(line).collect::<String>()),
        );
    }
}

#[test]
fn other_json_is_refused_by_name() {
    refused("--by a", "{\n  \"a\": 1\n}\n", &["pretty-printed", "jq -c ."]);
    refused("--by a", "[{\"a\":1},{\"a\":2}]", &["one big JSON array"]);
    refused("--by a", "[\n{\"a\":1},\n{\"a\":2}\n]\n", &["one big JSON array"]);
    refused("--by a", format!("[{}1]", "{\"a\":1},".repeat(200_000)), &["one big JSON array"]);
    refused("--by a", "{\"a\":1,}\n", &["in: line 1", "not JSON"]);
    refused("--by a", "{\"a\":2}\n{\"a\":1,\"b\tc\":1}\n", &["line 2", "control character"]);
    refused("--by 1", "[1]\n[3]\n[2]\n", &["no line has the path", "--csv"]);
    check("--by a", "{\"a\":\r2}\n{\"a\":1}\n", "{\"a\":1}\n{\"a\":\r2}\n");
    let late = format!("{}{{\"a\":1}} x\n{{\n", "{\"a\":1}\n".repeat(100_000));
    for flags in WAYS.into_iter().chain(["-c", "-m -o out", "--limit 1"]) {
        refused(&format!("--by a {flags}"), &late, &["in: line 100001:", "not JSON", "byte 9"]);
    }
}

#[test]
fn only_keys_have_a_limit_on_nesting() {
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let line = format!("{{\"a\":{},\"b\":{},\"c\":{}}}\n", nested(128), nested(129), nested(100_000));
    check("--by a", &line, &line);
    refused("--by b", &line, &["line 1", "128 deep"]);
    refused("--by c", &line, &["line 1", "128 deep"]);
}

#[test]
fn lines_of_many_values_take_no_more_memory_than_others() {
    let folder = Folder::new();
    let peak = |value: String| {
        folder.write(
            "in",
            (0..20).map(|key| format!("{{\"a\":{},\"v\":{value}}}\n", key * 7 % 20)).collect::<String>(),
        );
        folder.stats("--by a -S 8M --parallel 8 in -o out")["peak_resident_bytes"].as_u64().unwrap()
    };
    let usual = peak(format!("\"{}\"", "x".repeat(600_000)));
    assert!(peak(format!("[{}1]", "1,".repeat(300_000))) < usual + (10 << 20));
}
