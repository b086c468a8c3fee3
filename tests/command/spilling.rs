//! Input that passes the memory budget.

use super::*;

const STRATEGIES: [&str; 6] =
    ["auto", "pattrie", "sorted", "string-merging", "replacement-selection", "trie-string-merging"];

#[test]
fn every_flag_gives_the_same_output() {
    let folder = Folder::new();
    folder.write("in", table(40_000));
    folder.write("seed", "sixteen bytes or more");
    for flags in [
        "",
        "-r",
        "-u",
        "-s -k2,2n",
        "-u -k3",
        "-k2,2gr -k1,1f",
        "-V",
        "-R --random-source seed",
        "-z",
        "-t/ -k2 -d -b",
        "-h -k2 -s -r",
    ] {
        let expected = folder.output(&format!("sort {flags} in in"));
        for (strategy, extra) in STRATEGIES.into_iter().zip([
            "",
            "--batch-size 2",
            "--emulate-nodes 3 --batch-size 3",
            "--parallel 1",
            "--batch-size 2",
        ]) {
            assert!(
                folder.output(&format!("cat in | $NUMASORT -S 200K --runs {strategy} {extra} {flags} in -"))
                    == expected,
                "{strategy} {flags}"
            );
        }
    }
}

#[test]
fn an_input_that_ends_in_a_later_load_stays_before_the_next() {
    let folder = Folder::new();
    folder.output("{ seq 1000000; printf 'k first%0200000d' 0; } >a; echo 'k second' >b");
    for strategy in STRATEGIES {
        for flags in ["-u -k1,1", "-s -k1,1"] {
            let ours = format!("$NUMASORT -S 4M --parallel 2 --runs {strategy} {flags} a b");
            folder.assert_same(&ours, &format!("sort {flags} a b"));
        }
    }
}

#[test]
fn statistics_tell_the_strategies_apart() {
    let folder = Folder::new();
    folder.write("in", table(1000).repeat(100));
    let spills = STRATEGIES.map(|strategy| {
        folder.stats(&format!("-S 600K --batch-size 2 --runs {strategy} in"))["spill"].clone()
    });
    let written = spills.clone().map(|spill| spill["bytes_written"].as_u64().unwrap());
    assert!(written[1] < written[2] && 4 * written[2] < written[3], "{spills:?}");
    assert!(
        spills[2]["runs"].as_u64() > Some(4)
            && spills[2]["merge_passes"].as_u64() > Some(2)
            && spills[2]["bytes_read"] == written[2]
    );
    assert_eq!(folder.stats("in")["spill"]["runs"], 0);
}

#[test]
fn temporary_folders_and_compressors() {
    let folder = Folder::new();
    folder.write("in", table(40_000));
    assert!(folder.trouble("TMPDIR=absent $NUMASORT -S 100K in").contains("absent"));
    assert!(folder.trouble("$NUMASORT -S 100K -T . -T second in").contains("second"));
    folder.assert_same("TMPDIR=absent $NUMASORT -S 100K -T . in", "sort in");
    folder.assert_same("ulimit -n 24; $NUMASORT -S 200K --compress-program gzip in", "sort in");
    assert!(
        folder.stats("-S 1M --compress-program gzip in")["spill"]["bytes_written"].as_u64()
            < folder.stats("-S 1M in")["spill"]["bytes_written"].as_u64()
    );
    folder.output("printf '#!/bin/sh\\n[ $# = 0 ] && exec cat; head -c 50' >lossy; chmod +x lossy");
    folder.output("printf '#!/bin/sh\\ncat; [ $# = 0 ] || echo more' >adding; chmod +x adding");
    folder.output("printf '#!/bin/sh\\ncat; [ $# = 0 ]' >late; chmod +x late");
    for (program, cause) in [
        ("false", "failed"),
        ("true", "true failed"),
        ("no-such-program", "did not start"),
        ("./lossy", "temporary data"),
        ("./adding", "damaged"),
        ("./late", "exit status: 1"),
    ] {
        assert!(
            folder
                .trouble(&format!("$NUMASORT -S 100K --compress-program {program} in -o out"))
                .contains(cause),
            "{program}"
        );
    }
}

#[test]
fn a_compress_program_starts_a_few_times_for_each_run() {
    let folder = Folder::new();
    folder.write("in", table(400_000));
    folder.write("counting", "#!/bin/sh\necho >>starts; exec cat");
    folder.output("chmod +x counting; sort in >expected");
    for flags in [
        "--parallel 1",
        "--parallel 8",
        "--emulate-nodes 2 --batch-size 3",
        "--runs pattrie",
        "--runs string-merging",
    ] {
        folder.write("starts", "");
        let stats = folder.stats(&format!("-S 4M --compress-program ./counting {flags} in -o out"));
        folder.output("cmp out expected");
        let spill = &stats["spill"];
        let starts = folder.read("starts").len() as u64;
        // Up to six for a run of the input, and two for each that a merge makes.
        assert!((2..=7 * spill["runs"].as_u64().unwrap()).contains(&starts), "{flags}: {starts} for {spill}");
        assert_eq!(spill["bytes_read"], spill["bytes_written"]);
    }
    // The program is still running when the output is complete, or closed.
    folder
        .assert_same("$NUMASORT -S 4M --compress-program ./counting --limit 5 -k1,1 in", "head -5 expected");
    folder.assert_same("! $NUMASORT -S 4M --compress-program ./counting in | head -5", "head -5 expected");
}

#[test]
fn a_line_larger_than_the_budget() {
    let folder = Folder::new();
    folder.write("in", [table(5000), vec![b'b'; 3 << 20], table(5001), vec![b'b'; 1 << 20]].concat());
    for strategy in STRATEGIES {
        folder.assert_same(&format!("$NUMASORT -S 64K --runs {strategy} in"), "sort in");
    }
}

#[test]
fn memory_stays_within_the_budget() {
    let folder = Folder::new();
    folder.write("part", table(200_000));
    folder.output("for copy in $(seq 15); do cat part; done >in");
    let peak_memory = |flags: &str| folder.stats(flags)["peak_resident_bytes"].as_u64().unwrap();
    for flags in ["in", "-k2,2 <(cat in)"] {
        let peak = peak_memory(&format!("-S 16M {flags} -o out"));
        assert!(peak < (16 << 20) * 11 / 10 + (16 << 20), "{flags}: {peak}");
    }
    // Short and long lines fill different buffers of each worker.
    folder.output("seq 8000000 >short; paste - - - - - - - - - - - - <in >long");
    let peak = peak_memory("-S 200M --parallel 128 short long in short long in -o /dev/null");
    assert!(peak < (200 << 20) * 11 / 10 + (8 << 20), "many workers: {peak}");
    for flags in ["-c -k2,2 out", "-m -k2,2 out out -o /dev/null"] {
        // Less than the file. On a busy machine, many pieces of output may wait for their turn.
        let peak = peak_memory(flags);
        assert!(peak < folder.path("out").metadata().unwrap().len(), "{flags}: {peak}");
    }
    folder.output("ulimit -v 150000; cat in | $NUMASORT --parallel 2 -k2,2 | cmp - out");
}
