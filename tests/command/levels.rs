//! What only large inputs reach: buckets that are distributed again, and nodes without room for runs.

use super::*;

/// So many workers have small workspaces, which stand in for a cache that a large input outgrows.
const CROWD: &str = "--parallel 220 -S 165M";

#[test]
fn large_buckets_are_distributed_again() {
    let folder = Folder::new();
    let random = &mut Random(3);
    // Some lines recur often enough to be counted, and some are long.
    let line = |_| match random.below(2000) {
        0 => format!("{:x},{}\n", random.below(1 << 24), "long".repeat(random.below(300))),
        1..500 => format!("{:x},0\n", random.below(3000) * 5003),
        _ => format!("{:x},{}\n", random.below(1 << 24), random.below(50)),
    };
    folder.write("in", (0..3_000_000).map(line).collect::<String>());
    folder.output("split -n l/3 in part; sed -i 's/$/\\r/' partab");
    for (ours, theirs) in [
        ("in", "sort in"),
        ("-u in", "sort -u in"),
        ("-s -t, -k2,2n in", "sort -s -t, -k2,2n in"),
        ("-s -t, -k1,1r --emulate-nodes 3 parta?", "sort -s -t, -k1,1r parta?"),
        ("-s -t, -k1,1 in in", "sort -s -t, -k1,1 in in"),
    ] {
        let stats = folder.stats(&format!("{CROWD} {ours} -o out"));
        assert!(
            ours.contains("2n") || stats["counters"]["sequential_steps"].as_u64() > Some(50),
            "{ours}: {stats}"
        );
        folder.output(&format!("{theirs} | cmp - out"));
    }
}

#[test]
fn several_nodes_spill_no_sooner_than_one() {
    let folder = Folder::new();
    let random = &mut Random(4);
    let line = |_| format!("{:x}{:x} {}\n", random.below(1 << 60), random.below(1 << 60), random.below(9));
    folder.write("in", (0..1_000_000).map(line).collect::<String>());
    for (flags, source) in [("", "in"), ("-s -k2", "in"), ("-u -k2", "in"), ("-r", "<(cat in)")] {
        for nodes in [1, 4] {
            let stats =
                folder.stats(&format!("-S 90M --parallel 4 --emulate-nodes {nodes} {flags} {source} -o out"));
            let segments = stats["segments"].as_array().unwrap().len();
            assert!(stats["spill"]["bytes_written"] == 0 && segments == 1, "{nodes} nodes, {flags}: {stats}");
            folder.output(&format!("sort {flags} in | cmp - out"));
        }
    }
}
