//! How the command uses slow disks. `slow_storage.c` stands in for those.

use std::collections::BTreeSet;

use super::*;

fn build_slow_storage(folder: &Folder) {
    folder.write("slow.c", include_str!("slow_storage.c"));
    folder.output("cc -Wall -Werror -shared -fPIC slow.c -o slow.so -ldl");
}

#[test]
fn no_readers_start_where_addresses_are_short() {
    let folder = Folder::new();
    folder.write("input", table(100_000));
    build_slow_storage(&folder);
    let sort = "LOG=log NO_WAITS=1 LD_PRELOAD=./slow.so $NUMASORT --parallel 4 --emulate-nodes 4 -S 1M input";
    for megabytes in [36, 44, 52] {
        folder.assert_same(&format!("ulimit -d {megabytes}000; {sort}"), "sort input");
    }
}

#[test]
fn reading_overlaps_work_and_every_worker_writes_its_own_files() {
    let folder = Folder::new();
    let random = &mut Random(5);
    let line = |_| format!("{:x}{:x}\n", random.below(1 << 60), random.below(1 << 60));
    folder.write("input", (0..1_000_000).map(line).collect::<String>());
    build_slow_storage(&folder);
    folder.output("mkdir first second");
    folder
        .output("LOG=log LD_PRELOAD=./slow.so $NUMASORT -S 12M --parallel 3 -T first -T second input -o out");
    folder.output("sort input | cmp - out");

    let log = String::from_utf8(folder.read("log")).unwrap();
    let events = |kind: &str, path: &str| -> BTreeSet<&str> {
        log.lines().filter(|line| line.starts_with(kind) && line.contains(path)).collect()
    };
    assert_eq!(events("overlap", "/input").len(), 1, "the input was not read while runs were written");
    assert_eq!(events("overlap", "(deleted)").len(), 1, "no run was read while the output was written");
    assert_eq!(events("advise soon", "/input").len(), 1);
    // The page cache has room for so small a sort.
    assert_eq!(events("advise done", "/input").len(), 0);
    for name in ["/first/", "/second/"] {
        assert!(events("write", name).len() > 1, "{name} has one file for all workers");
    }
}

#[test]
fn what_is_not_read_again_leaves_a_short_page_cache() {
    let folder = Folder::new();
    folder.write("input", table(600_000));
    build_slow_storage(&folder);
    folder.output("mkdir runs sorted");
    for (kilobytes, is_short) in [(1000, true), (100_000_000, false)] {
        folder.write("meminfo", format!("MemTotal: 100000000 kB\nMemAvailable: {kilobytes} kB\n"));
        folder.write("log", "");
        let mocked = "MEMINFO=meminfo LOG=log NO_WAITS=1 LD_PRELOAD=./slow.so";
        folder.output(&format!("{mocked} $NUMASORT -S 4M --parallel 2 -T runs input -o sorted/out"));
        folder.output("sort input | cmp - sorted/out");
        let log = String::from_utf8(folder.read("log")).unwrap();
        for path in ["/input", "/runs/", "/sorted/"] {
            let has_left = log.lines().any(|line| line.starts_with("advise done") && line.contains(path));
            assert_eq!(has_left, is_short, "{path} with {kilobytes} kB");
        }
    }
}

#[test]
fn slow_storage_costs_no_further_merge_pass() {
    let folder = Folder::new();
    folder.write("input", table(600_000));
    build_slow_storage(&folder);
    let flags = "--parallel 2 -S 4M input -o out";
    let runs = folder.stats(flags)["spill"]["runs"].as_u64().unwrap();
    let slow = format!(
        "LOG=log NO_WAITS=1 LD_PRELOAD=./slow.so $NUMASORT --stats --batch-size {} {flags} 2>&1",
        runs + 1
    );
    let stats: serde_json::Value = serde_json::from_slice(&folder.output(&slow)).unwrap();
    assert!(runs > 2 && stats["spill"]["merge_passes"] == 1, "{runs} runs, and then {stats}");
    folder.output("sort input | cmp - out");
}

#[test]
fn ten_descriptors_suffice_for_a_compress_program_and_many_folders() {
    let folder = Folder::new();
    folder.write("input", table(200_000));
    folder.output("mkdir a b c");
    for limit in 13..16 {
        let sort = "$NUMASORT --parallel 2 -S 1M --compress-program gzip -T a -T b -T c input -o out";
        let close_inherited = "for descriptor in {3..15}; do exec {descriptor}>&-; done";
        folder.output(&format!("({close_inherited}; ulimit -n {limit}; {sort}) && sort input | cmp - out"));
    }
}
