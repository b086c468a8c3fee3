//! The memory budget holds within a quarter, plus three times the longest line, whatever the input is like.

use serde_json::Value;

use super::*;

const MIB: usize = 1 << 20;

/// Sorts into `o` under a budget of `mebibytes`, and checks the peak. `longest` is the longest line with its keys.
#[track_caller]
fn within_budget(folder: &Folder, mebibytes: usize, longest: usize, arguments: &str) -> Value {
    let peak = |stats: &Value| stats["peak_resident_bytes"].as_u64().unwrap() as usize;
    // The program's own code and data come on top. A sort of some lines touches most of those.
    folder.write("few", table(12_000));
    let idle = peak(&folder.stats("--parallel 2 -k1,1 few"));
    let output = if arguments.starts_with("-c") || arguments.contains(" -o ") { "" } else { "-o o" };
    let stats = folder.stats(&format!("-S {mebibytes}M {arguments} {output}"));
    let allowed = idle + mebibytes * MIB / 4 * 5 + 3 * longest;
    assert!(peak(&stats) <= allowed, "-S {mebibytes}M {arguments}: {} bytes, of {allowed}", peak(&stats));
    stats
}

/// `count` lines of about `len` bytes, of which the first `shared` are the same in all. Some lines recur.
fn long_lines(count: usize, len: usize, shared: usize) -> Vec<u8> {
    let random = &mut Random(len as u64);
    let line = |_| {
        let own = format!("{:x}", random.below(3 * count) * 7919);
        let rest = own.repeat((len - shared) / own.len() + 1);
        format!("{}{rest} {}\n", "p".repeat(shared), random.below(2))
    };
    (0..count).map(line).collect::<String>().into_bytes()
}

#[test]
fn small_compressed_files_take_no_more_than_their_text() {
    let folder = Folder::new();
    folder.write("in", table(400_000));
    folder.output("split -n l/1000 -a 3 in part; gzip part*");
    let peak = |inputs: &str| {
        folder.stats(&format!("--parallel 4 {inputs} -o o"))["peak_resident_bytes"].as_u64().unwrap()
    };
    let plain = peak("in");
    let packed = peak("part*");
    assert!(packed < 2 * plain, "{packed} bytes, against {plain} for the text");
    folder.output("sort in | cmp - o");
    // These are too long to be read whole before they claim room.
    folder.output("split -n l/20 in piece; gzip -1 piece*");
    assert!(peak("piece*") < 2 * plain);
    folder.output("sort in | cmp - o");
}

#[test]
fn long_lines_with_many_workers() {
    let folder = Folder::new();
    folder.write("in", long_lines(120, 2_000_000, 0));
    for (flags, source) in [("-k1,1", "in"), ("", "in"), ("-u -k1,1r", "<(cat in)")] {
        within_budget(&folder, 200, 4_000_000, &format!("--parallel 256 {flags} {source}"));
        folder.output(&format!("sort {flags} in | cmp - o"));
    }
    within_budget(&folder, 100, 4_000_000, "-c --parallel 64 -k1,1r o");
    folder.output("split -n r/30 o part");
    within_budget(&folder, 100, 4_000_000, "-m --parallel 64 -k1,1r part*");
    folder.output("sort -k1,1r part* | cmp - o");
}

#[test]
fn tries_with_many_workers() {
    let folder = Folder::new();
    folder.output("seq 6000000 >in");
    within_budget(&folder, 100, 8, "--parallel 128 --runs pattrie in");
    folder.output("sort in | cmp - o");
}

#[test]
fn long_lines_among_short_ones() {
    let folder = Folder::new();
    let lines = (0..16).flat_map(|part| [table(60_000 + part), long_lines(2, 1_000_000 + part, 900_000)]);
    folder.write("in", lines.collect::<Vec<_>>().concat());
    for flags in ["", "-s -k2,2n", "-f"] {
        within_budget(&folder, 24, 2_000_000, &format!("--parallel 16 {flags} in"));
        folder.output(&format!("sort {flags} in | cmp - o"));
    }
}

#[test]
fn lines_that_are_longer_than_the_budget() {
    let folder = Folder::new();
    let len = 33 * MIB;
    folder.write("in", [table(100_000), long_lines(4, len, len / 2), table(1000)].concat());
    for (flags, source) in [("", "in"), ("", "<(cat in)"), ("-s -k2,2n", "in")] {
        within_budget(&folder, 8, len, &format!("--parallel 4 {flags} {source}"));
        folder.output(&format!("sort {flags} in | cmp - o"));
    }
    within_budget(&folder, 8, len, "-c -s -k2,2n o");
}

#[test]
fn a_long_shared_prefix_makes_no_more_runs() {
    let folder = Folder::new();
    folder.write("in", long_lines(250, 500_000, 499_990));
    for flags in ["", "-s -k1,1", "-ru"] {
        let stats = within_budget(&folder, 32, 1_000_000, &format!("--parallel 2 {flags} in"));
        folder.output(&format!("sort {flags} in | cmp - o"));
        // There are nine loads.
        let spill = &stats["spill"];
        assert!(spill["runs"].as_u64() <= Some(10) && spill["merge_passes"] == 1, "{flags}: {spill}");
    }
}

#[test]
fn decoders_count_against_the_budget() {
    let folder = Folder::new();
    // Its window is its whole text, and it is quick to make.
    folder.output("seq -f %0200.0f 20000 >text; xz --lzma2=preset=0,dict=4M <text >0.xz; bzip2 <text >0.bz2; lz4 <text >0.lz4");
    folder.output("for n in $(seq 23); do for kind in xz bz2 lz4; do ln 0.$kind $n.$kind; done; done");
    folder.output("$NUMASORT $(printf 'text %.0s' $(seq 24)) >expected");
    for arguments in ["-m *.xz", "-m *.lz4", "--parallel 8 *.xz"] {
        within_budget(&folder, 16, 0, arguments);
        folder.output("cmp o expected");
    }
    within_budget(&folder, 16, 0, "-mu ?.bz2");
    folder.output("cmp o text");
}

#[test]
fn encoders_count_against_the_budget() {
    let folder = Folder::new();
    folder.write("in", table(400_000));
    within_budget(&folder, 24, 0, "--parallel 32 in -o o.xz");
    folder.assert_same("xz -d <o.xz", "sort in");
}
