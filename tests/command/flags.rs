//! The flags that GNU sort does not have, and its own on inputs large enough for the workers.

use super::*;

#[test]
fn algorithms_splitters_and_nodes_agree_with_gnu() {
    let folder = Folder::new();
    folder.write("in", table(120_000));
    let expected = folder.output("sort in");
    for (index, nodes) in [1, 2, 3, 4, 8].into_iter().enumerate() {
        for algorithm in ["auto", "ps5", "lcp-mergesort"] {
            for splitter in ["auto", "binary", "classical", "lcp-level", "exact", "merge-path"] {
                let script = format!(
                    "$NUMASORT --algorithm {algorithm} --splitter {splitter} --emulate-nodes {nodes} --cache-chars {index} in"
                );
                assert!(folder.output(&script) == expected, "{script}");
            }
        }
    }
}

#[test]
fn each_back_end_can_be_forced() {
    let folder = Folder::new();
    folder.write("in", table(60_000));
    let mut available = vec!["portable"];
    #[cfg(target_arch = "x86_64")]
    available.extend(
        [("avx2", is_x86_feature_detected!("avx2")), ("avx512", is_x86_feature_detected!("avx512vl"))]
            .iter()
            .filter(|found| found.1)
            .map(|found| found.0),
    );
    for name in available {
        folder.assert_same(&format!("NUMASORT_SIMD={name} $NUMASORT --stats in 2>stats"), "sort in");
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&folder.read("stats")).unwrap()["simd"], name);
    }
    assert!(folder.trouble("NUMASORT_SIMD=mmx $NUMASORT in").contains("NUMASORT_SIMD"));
}

#[test]
fn count_limit_and_header() {
    let folder = Folder::new();
    folder.write("in", table(150_000));
    folder.write("same", "same\n".repeat(300_000));
    for memory in ["", "-S 300K"] {
        for (flags, file) in [
            ("", "in"),
            ("-r", "in"),
            ("-u -k2,2n", "in"),
            ("-s -k3", "in"),
            ("-f", "in"),
            ("-u", "in"),
            ("", "same"),
        ] {
            let (ours, theirs) =
                (format!("$NUMASORT {memory} {flags} {file}"), format!("sort {flags} {file}"));
            folder.assert_same(&format!("{ours} --count"), &format!("{theirs} | uniq -c"));
            folder.assert_same(
                &format!("{ours} --count --limit 40"),
                &format!("{theirs} | uniq -c | sed -n 1,40p"),
            );
            folder.assert_same(&format!("{ours} --limit 777"), &format!("{theirs} | sed -n 1,777p"));
            folder.assert_same(
                &format!("{ours} --header=2"),
                &format!("head -2 {file}; tail -n +3 {file} | sort {flags}"),
            );
        }
    }
    assert!(folder.stats("--limit 5 in")["phase_seconds"].get("distribute").is_none(), "the rest was sorted");
    assert_eq!(folder.output("$NUMASORT --limit 0 in"), b"");
    assert_eq!(folder.output("printf 'z\\nb\\na' | $NUMASORT --header --limit 1"), b"z\na\n");
    assert_eq!(folder.output("printf 'z\\nb\\nc' | $NUMASORT --header -c && echo sorted"), b"sorted\n");
    assert_eq!(folder.output("$NUMASORT --header -m <(printf 'z\\nb') <(echo a)"), b"z\na\nb\n");
}

#[test]
fn lcps() {
    let folder = Folder::new();
    folder.write("in", table(100_000));
    let sorted = folder.output("sort in");
    let mut expected = Vec::new();
    let mut previous = &b""[..];
    for line in sorted.split_inclusive(|&byte| byte == b'\n') {
        let lcp = previous.iter().zip(&line[..line.len() - 1]).take_while(|(a, b)| a == b).count();
        expected.extend([format!("{lcp}\t").as_bytes(), line].concat());
        previous = line;
    }
    for flags in ["", "--emulate-nodes 3", "-S 200K", "-S 200K --runs pattrie"] {
        assert!(folder.output(&format!("$NUMASORT --lcp {flags} in")) == expected, "{flags}");
    }
    assert!(folder.trouble("$NUMASORT --lcp -n in").contains("--lcp"));
}

#[test]
fn numbers_of_any_length_and_nans() {
    let folder = Folder::new();
    let long = "9".repeat(500);
    let sorted =
        format!("-{long}1\n-{long}0\n-0.{long}\n0\n0.{}1\n{long}.1\n{long}.11\n1{long}\n", "0".repeat(300));
    folder.write("in", sorted.lines().rev().collect::<Vec<_>>().join("\n"));
    for flag in ["-n", "-g", "-h"] {
        assert_eq!(folder.output(&format!("$NUMASORT -s {flag} in")), sorted.as_bytes());
    }
    assert_eq!(folder.output("printf '%s\\n' 1 -inf -nan nan x | $NUMASORT -g"), b"x\nnan\n-nan\n-inf\n1\n");
}

#[test]
fn statistics_and_trace() {
    let folder = Folder::new();
    folder.write("in", table(100_000));
    let stats = folder.stats("--emulate-nodes 2 --parallel 1 --threads 4 --trace trace in");
    assert!(
        stats["keys"] == 100_000
            && stats["threads"] == 4
            && stats["emulated"] == true
            && stats["merge_jobs"].as_u64() > Some(1),
        "{stats}"
    );
    assert!(
        stats["phase_seconds"]["merge"].as_f64() > Some(0.0)
            && (49_000..51_000).contains(&stats["segments"][1]["keys"].as_u64().unwrap()),
        "{stats}"
    );
    let trace: serde_json::Value = serde_json::from_slice(&folder.read("trace")).unwrap();
    let merged = trace["traceEvents"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|event| event["name"] == "merge" && event["ph"] == "X");
    assert_eq!(
        merged.map(|event| event["args"]["size"].as_u64().unwrap()).sum::<u64>(),
        folder.read("in").len() as u64
    );
}

#[test]
fn files0_from_and_options_after_files() {
    let folder = Folder::new();
    folder.write("a b", "2\n1");
    folder.write("list", "a b\0a b\0");
    for flags in ["--files0-from=list", "--files0-from=- <list", "'a b' -r", "-o out 'a b' && cat out"] {
        folder.assert_same(&format!("$NUMASORT {flags}"), &format!("sort {flags}"));
    }
    for script in [
        "$NUMASORT --files0-from=list list",
        "$NUMASORT --files0-from=/dev/null",
        "printf 'a b\\0\\0' | $NUMASORT --files0-from=-",
        "POSIXLY_CORRECT=1 $NUMASORT 'a b' -r",
    ] {
        assert!(folder.trouble(script).starts_with("numasort: "));
    }
}

#[test]
fn help_man_page_and_completions() {
    let text = |script| String::from_utf8(Folder::new().output(script)).unwrap();
    assert!(text("$NUMASORT --help").contains("C locale") && text("$NUMASORT --he").contains("--header"));
    let page = text("$NUMASORT --man-page");
    assert!(page.contains(".TH numasort") && page.contains(".SH NOTES\nKEYDEF"), "{page}");
    assert!(text("source <($NUMASORT --completions bash); complete -p numasort").contains("_numasort"));
    let complete =
        "source <($NUMASORT-dict --completions bash); COMP_WORDS=(numasort-dict build --ou) COMP_CWORD=2
        _numasort__dict numasort-dict --ou build; echo $COMPREPLY";
    assert_eq!(text(complete), "--output\n");
}

#[test]
fn the_help_is_short_and_starts_with_examples() {
    let help = String::from_utf8(Folder::new().output("$NUMASORT --help")).unwrap();
    assert!(help.lines().count() <= 70 && help.lines().all(|line| line.len() <= 80), "{help}");
    assert!(help.lines().take(10).filter(|line| line.starts_with("  numasort ")).count() >= 5);
}

#[test]
fn an_escaped_tab() {
    Folder::new().assert_gives(r"printf 'a z\t2\nb\t1\n' | $NUMASORT -t '\t' -k2", "b\t1\na z\t2\n");
}

#[test]
fn debug_underlines_as_gnu_sort_does() {
    let folder = Folder::new();
    folder.write("in", "b\t2.50K x\n\n a -1e3x\né  jan,1\n0x1p3 .\n-.5k inf\n-\x01 1e\n");
    for flags in [
        "",
        "-u",
        "-n",
        "-g",
        "-h",
        "-k2",
        "-k2b,2 -s",
        "-k2n -k1,1r",
        "-k2,2g",
        "-k2h",
        "-k2M",
        "-t, -k2",
        "-k1.2,1.3",
        "-k3,1",
        "-fb",
    ] {
        folder.assert_same(
            &format!("$NUMASORT --debug {flags} in 2>/dev/null"),
            &format!("sort --debug {flags} in 2>/dev/null"),
        );
    }
    folder.assert_fails("$NUMASORT --debug -c in", &["incompatible"]);
}
