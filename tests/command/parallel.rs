//! Many nodes and workers, on inputs large enough to be shared out among them.

use super::*;

const NODES: &str = "--emulate-nodes 4 --parallel 4";

#[test]
fn any_input_gives_one_run_for_each_node() {
    let folder = Folder::new();
    folder.write("in", table(400_000));
    folder.output(
        "split -n l/200 in part; gzip -1 -k in; for part in parta?; do gzip -1 <$part >packed$part.gz; done",
    );
    for inputs in ["in", "part??", "<(cat in)", "in.gz", "packed*.gz part[b-z]?", "-k2,2n in", "-s -k3 in.gz"]
    {
        let stats = folder.stats(&format!("{NODES} {inputs} -o out"));
        let segments = stats["segments"].as_array().unwrap();
        let keys: Vec<u64> = segments.iter().map(|segment| segment["keys"].as_u64().unwrap()).collect();
        assert!(
            keys.len() == 4 && keys.iter().all(|keys| (90_000..110_000).contains(keys)),
            "{inputs}: {keys:?}"
        );
        let flags = inputs
            .rsplit_once(" in")
            .map(|(flags, _)| flags)
            .filter(|flags| flags.starts_with('-'))
            .unwrap_or("");
        folder.output(&format!("sort {flags} in | cmp - out"));
    }
    assert_eq!(folder.stats(&format!("{NODES} partaa"))["segments"].as_array().unwrap().len(), 1);
    for placement in ["local", "interleaved", "none"] {
        folder.assert_same(&format!("$NUMASORT {NODES} --placement {placement} in"), "sort in");
    }
}

#[test]
fn compressed_inputs_that_are_decoded_at_once_stay_in_order() {
    let folder = Folder::new();
    folder.write("in", table(300_000));
    folder.output("split -n l/7 in part; gzip -1 parta[a-ce-g]");
    for budget in ["1G", "2M", "300K"] {
        folder.assert_same(&format!("$NUMASORT {NODES} -S {budget} -s -k2,2n part*"), "sort -s -k2,2n in");
    }
}

#[test]
fn many_workers_write_files_and_pipes() {
    let folder = Folder::new();
    folder.write("in", table(300_000));
    for flags in ["", "-u", "-k3 -k2,2nr"] {
        folder.output(&format!("sort {flags} in >expected; (echo first; cat expected; echo last) >framed"));
        for setting in
            ["--parallel 64", "--parallel 64 --emulate-nodes 8", "--parallel 16 --emulate-nodes 2 -S 6M"]
        {
            let sort = format!("$NUMASORT {setting} {flags} in");
            folder.output(&format!("{sort} -o out && cmp out expected && {sort} | cmp - expected"));
            folder.output(&format!("(echo first; {sort}; echo last) >out && cmp out framed"));
            folder.output(&format!("echo first >out; {sort} >>out; echo last >>out; cmp out framed"));
        }
    }
    let failure = folder.trouble("trap '' XFSZ; ulimit -f 100; $NUMASORT --parallel 64 in -o out");
    assert!(failure.contains("cannot write out"), "{failure}");
    folder.output("cmp out framed");
}

#[test]
fn short_lines_that_recur_are_counted() {
    let folder = Folder::new();
    let random = &mut Random(7);
    let mut line = |_| {
        let rarity = random.pick(&[1, 3, 40, 40, 3000]);
        let word = random.below(rarity);
        // Around the longest line that is counted, and with zeros, which also pad those.
        let filler = ["\0", "x"][word % 2].repeat([0, 1, 2, 3, 24, 25, 26, 27, 28][word % 9]);
        if rarity == 1 { "\n".into() } else { format!("{word}{filler}\n") }
    };
    folder.write("in", (0..1_500_000).map(&mut line).collect::<String>());
    folder.output("sort in >sorted");
    assert!(folder.stats("--parallel 1 -S 60M in")["counters"]["repeats"].as_u64() > Some(700_000));
    for setting in ["--parallel 1 -S 60M", "--parallel 2 --emulate-nodes 2 -S 30M", "--parallel 2 -S 4M"] {
        for (flags, rest) in
            [("", "cat"), ("-u", "uniq"), ("--count", "uniq -c"), ("--limit 400000", "head -n 400000")]
        {
            folder.assert_same(&format!("$NUMASORT --raw {setting} {flags} in"), &format!("{rest} sorted"));
        }
    }
}

#[test]
fn skewed_and_giant_lines_fit_small_workspaces() {
    let folder = Folder::new();
    let giant = |letter: &str, len| format!("{} 1 x\n", letter.repeat(len)).into_bytes();
    let skewed: String = (0..60_000).map(|at| format!("{} {at}\n", "a".repeat(at % 97))).collect();
    folder.write(
        "in",
        [giant("a", 900_000), table(50_000), giant("B", 2_000_000), skewed.into(), giant("a", 900_000)]
            .concat(),
    );
    for flags in ["", "-u", "-f", "-s -k1,1", "-r -k2,2n"] {
        for budget in ["20M", "3M"] {
            folder.assert_same(
                &format!("$NUMASORT --parallel 16 --emulate-nodes 2 -S {budget} {flags} in"),
                &format!("sort {flags} in"),
            );
        }
    }
}

#[test]
fn keys_far_into_long_lines() {
    let folder = Folder::new();
    let random = &mut Random(3);
    let words = [
        "",
        "7",
        "-0.50",
        "0012",
        "1234567890123",
        "12345678901234.5",
        "chr10",
        "chr9.gz",
        "aB",
        "a longer field than most",
    ];
    let mut line = |_| {
        (0..random.pick(&[0, 3, 20, 90])).map(|_| random.pick(&words)).collect::<Vec<_>>().join(",") + "\n"
    };
    folder.write("in", (0..5000).map(&mut line).collect::<String>());
    for keys in [
        "-t, -k70,70n -k2,2Vr",
        "-t, -k12.2,66.3fr -k13n",
        "-k3b,9 -k30,30r",
        "-t, -s -k65,65 -k64,64nr -k200",
    ] {
        folder.assert_same(&format!("$NUMASORT {keys} in"), &format!("sort {keys} in"));
    }
}

#[test]
fn checking_and_merging_files_use_all_workers() {
    let folder = Folder::new();
    folder.write("in", table(300_000));
    for flags in ["", "-s -k2,2n"] {
        folder.output(&format!(
            "split -n l/3 in part; for part in part??; do sort {flags} $part -o $part; done"
        ));
        let merge = format!("{NODES} -m {flags} part??");
        folder.assert_same(&format!("$NUMASORT {merge}"), &format!("sort -m {flags} part??"));
        assert!(folder.stats(&merge)["merge_jobs"].as_u64() > Some(4));
        // Input that is out of order is merged as GNU sort would.
        folder.assert_same(&format!("$NUMASORT {merge} in"), &format!("sort -m {flags} part?? in"));

        folder.output(&format!("sort {flags} in >sorted; $NUMASORT {NODES} -c {flags} --trace trace sorted"));
        let trace: serde_json::Value = serde_json::from_slice(&folder.read("trace")).unwrap();
        let on_workers = |event: &&serde_json::Value| event["name"] == "check" && event["tid"] != 1;
        assert!(trace["traceEvents"].as_array().unwrap().iter().filter(on_workers).count() >= 4);
        let finding = |program| {
            format!("cat sorted partaa partab >bad; ! {program} -c {flags} bad 2>found; cut -d: -f2- found")
        };
        folder.assert_same(&finding(format!("$NUMASORT {NODES}")), &finding("sort".into()));
    }
}
