//! Every way in which a shell hands the command its files, against GNU sort. Each case also says which way the
//! output must have been written.

use std::io::Read;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use super::*;

/// The keys of `output_bytes` in `--stats`.
const IN_ORDER: &str = "in_order";
const AT_OFFSETS: &str = "at_offsets";
const MAPPED: &str = "mapped";

/// Flags for both programs, and flags for ours alone.
const SETTINGS: [(&str, &str); 5] = [
    ("", "--parallel 1"),
    ("", "--parallel 4"),
    ("-u", "--parallel 4"),
    ("", "--parallel 4 -S 400K"),
    ("", "--parallel 8 --emulate-nodes 2"),
];

/// The ways in which any output was written, by some lines of `--stats`.
fn ways(stats: &[u8]) -> Vec<&'static str> {
    let all = serde_json::Deserializer::from_slice(stats).into_iter::<serde_json::Value>();
    let all: Vec<_> = all.map(Result::unwrap).collect();
    let is_used = |way: &&str| all.iter().any(|stats| stats["output_bytes"][way].as_u64().unwrap() > 0);
    [IN_ORDER, AT_OFFSETS, MAPPED].into_iter().filter(is_used).collect()
}

/// Unsorted lines in `in`, and sorted ones in `sorted` and `other`.
fn with_inputs(folder: Folder) -> Folder {
    folder.write("in", table(60_000));
    folder.output("sort in >sorted; seq -w 100000 >other; mkfifo gate");
    folder
}

/// Runs `script` with each program as `./s`, in every setting, and compares what it leaves in the file `o`.
#[track_caller]
fn assert_as_gnu(folder: &Folder, script: &str, expected_ways: &[&str]) {
    let result = |command: String| {
        folder.write("s", format!("#!/bin/sh\n{command}\n"));
        // The limit ends a program that feeds on its own output.
        folder.output(&format!("set -e; ulimit -f 40000; chmod +x s; rm -f o stats; {script}"));
        folder.read("o")
    };
    for (common, own) in SETTINGS {
        let theirs = result(format!(r#"exec sort {common} "$@""#));
        let ours = result(format!(r#"exec "$NUMASORT" --stats {common} {own} "$@" 2>>stats"#));
        assert!(ours == theirs, "{script}, with {common} {own}");
        assert_eq!(ways(&folder.read("stats")), expected_ways, "{script}, with {common} {own}");
    }
}

#[test]
fn an_output_that_others_write_to_as_well() {
    let folder = with_inputs(Folder::new());
    // Opening the gate returns once the sort has opened it too, which it does after its output.
    let meanwhile = |other: &str| format!("./s gate & exec 3>gate; {other}; cat in >&3; exec 3>&-; wait $!");
    for script in [
        format!("{{ {}; }} >o", meanwhile("echo b | ./s")),
        format!("{{ {}; }} >o", meanwhile("./s -r in")),
        format!("{{ {}; }} >o 2>&1", meanwhile("echo an error >&2")),
        format!("{{ {}; echo last; }} >>o", meanwhile("echo appended >>o")),
        "{ echo first; ./s in; ./s -m sorted other; echo last; } >o".into(),
    ] {
        assert_as_gnu(&folder, &script, &[IN_ORDER]);
    }
}

#[test]
fn sorts_that_write_at_the_same_time_lose_and_tear_no_line() {
    let folder = with_inputs(Folder::new());
    for redirection in [">o", ">>o"] {
        let sorts = format!("rm -f o; seq 12 | xargs -P4 -I{{}} $NUMASORT --stats in {redirection} 2>stats");
        folder.assert_same(&format!("{sorts}; sort o"), "sort in in in in in in in in in in in in");
        assert_eq!(ways(&folder.read("stats")), [IN_ORDER]);
    }
}

#[test]
fn an_output_at_an_offset() {
    let folder = with_inputs(Folder::new());
    for script in [
        "echo old >o; ./s in >>o",
        "cat in in >o; { read -r line <&1; ./s in; echo last; } 1<>o",
        "{ dd bs=1 seek=5000 count=0 status=none; ./s in; echo last; } >o",
        "{ echo first; ./s /dev/null; echo last | ./s; } >o",
    ] {
        assert_as_gnu(&folder, script, &[IN_ORDER]);
    }
}

#[test]
fn an_output_that_is_an_input() {
    let folder = with_inputs(Folder::new());
    for sort in ["./s o >>o", "./s o 1<>o", "./s <o >>o", "./s <>o >&0"] {
        assert_as_gnu(&folder, &format!("cp in o; {sort}"), &[IN_ORDER]);
    }
    // A merge writes while it reads, so its result is held back in a file of its own.
    for merge in [
        "./s -m o other >>o",
        "./s -m other o 1<>o",
        "./s -m - other <o >>o",
        "ln -f o link; ./s -m link sorted >>o",
        "./s -m --batch-size 2 sorted sorted o >>o",
        "{ ./s -m o other; echo last; } >>o",
    ] {
        assert_as_gnu(&folder, &format!("cp other o; {merge}"), &[IN_ORDER, AT_OFFSETS]);
    }
    for sort in ["./s -mu o other -o o", "./s -mu - other -o o <o", "./s -mu o other -o /dev/stdout >>o"] {
        assert_as_gnu(&folder, &format!("cp other o; {sort}"), &[AT_OFFSETS]);
    }
}

#[test]
fn an_input_at_an_offset_is_read_from_there_and_left_at_its_end() {
    let folder = with_inputs(Folder::new());
    for script in [
        "{ read -r line; ./s; echo then; cat; } <in >o",
        "{ read -r line; ./s -m - other; echo then; cat; } <sorted >o",
        "{ ./s - other -; ./s; } <in >o",
        "{ read -r line; ./s /dev/stdin; cat; } <in >o",
        "exec 3<in; ./s <&3 >o; cat <&3 >>o",
    ] {
        assert_as_gnu(&folder, script, &[IN_ORDER]);
    }
    folder.assert_same("bgzip <in >packed; { $NUMASORT; cat; } <packed", "sort in");
    folder.assert_same("$NUMASORT -m - - <sorted", "cat sorted");
}

#[test]
fn sorts_that_read_one_input_get_each_byte_once() {
    let folder = Folder::new();
    folder.write("in", table(100_000).repeat(10));
    // Lines are torn where the readers take turns, so only the other bytes can be counted.
    let letters = |name: &str| {
        let mut counts = [0; 256];
        folder
            .read(name)
            .iter()
            .filter(|&&byte| byte != b'\n')
            .for_each(|&byte| counts[usize::from(byte)] += 1);
        counts
    };
    let readers = "{ for n in 1 2 3; do $NUMASORT --raw --stats <&3 >o$n 2>>stats & done; wait; } 3<&0";
    for script in [format!("({readers}) <in"), format!("cat in | {readers}")] {
        folder.output(&format!("{script}; cat o1 o2 o3 >o"));
        assert!(letters("o") == letters("in"), "{script}");
    }
    assert_eq!(ways(&folder.read("stats")), [IN_ORDER]);
}

#[test]
fn pipes_and_devices() {
    let folder = with_inputs(Folder::new());
    for script in [
        "cat in | ./s | cat >o",
        "cat in | { ./s; ./s; } | cat >o",
        "./s <(cat in) - <other | cat >o",
        "cat gate >o & ./s in -o gate; wait $!",
        "./s in -o /dev/stdout | cat >o",
        "./s in >/dev/null; ./s in -o /dev/null; : >o",
    ] {
        assert_as_gnu(&folder, script, &[IN_ORDER]);
    }
}

#[test]
fn closed_descriptors() {
    let folder = with_inputs(Folder::new());
    assert_as_gnu(&folder, "./s in <&- >o", &[IN_ORDER]);
    assert_as_gnu(&folder, "./s -u in -o o <&- >&-", &[AT_OFFSETS]);
    for rest in ["in >&-", "<&-", "-m sorted other >&-", "in 1<in", "0>o", "missing -o o 2>&-"] {
        folder.assert_same(
            &format!("echo old >o; ($NUMASORT {rest}) 2>/dev/null; echo $?; cat o in"),
            &format!("echo old >o; (sort {rest}) 2>/dev/null; echo $?; cat o in"),
        );
    }
    // A warning must not land in a file that has taken the number of standard error.
    folder.assert_gives(r"printf 'b\ra\r' | $NUMASORT -o o 2>&-; tr '\r' , <o", "b,a,\n");
}

#[test]
fn a_file_of_our_own_is_written_at_offsets_or_mapped() {
    // Only some file systems are mapped, and this one is among them.
    let folder = with_inputs(Folder(tempfile::tempdir_in("/dev/shm").unwrap()));
    for (flags, way) in [
        ("--parallel 4", AT_OFFSETS),
        ("--parallel 16 -u", AT_OFFSETS),
        ("--parallel 16", MAPPED),
        ("--parallel 16 --emulate-nodes 2", MAPPED),
    ] {
        for before in ["rm -f o twin", "cat in in >o", "ln o twin"] {
            let sort = format!("{before}; $NUMASORT --stats {flags} in -o o 2>stats; cat o");
            folder.assert_same(&sort, if flags.ends_with("-u") { "sort -u in" } else { "sort in" });
            assert_eq!(ways(&folder.read("stats")), [way], "{sort}");
        }
    }
    folder.assert_same("$NUMASORT --stats --parallel 16 in >o 2>stats; cat o", "sort in");
    assert_eq!(ways(&folder.read("stats")), [IN_ORDER]);
}

/// Runs `command` with one descriptor as its input and its output. `feed` gives it the input, through the `other` end.
/// Returns what came out of that end, and the command's messages.
fn through<E: Read + Sync>(
    mut command: Command,
    own: OwnedFd,
    other: &E,
    feed: impl FnOnce(&E) + Send,
) -> (Vec<u8>, Vec<u8>)
where
    for<'e> &'e E: Read,
{
    let child = command.stdin(own.try_clone().unwrap()).stdout(own).spawn().unwrap();
    drop(command);
    let mut bytes = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| feed(other));
        // Reading a terminal ends in an error once its other side is closed.
        let _ = { other }.read_to_end(&mut bytes);
    });
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (bytes, output.stderr)
}

fn on_socket(command: Command, input: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let (own, other) = UnixStream::pair().unwrap();
    through(command, own.into(), &other, |mut other| {
        other.write_all(input).and_then(|()| other.shutdown(Shutdown::Write)).unwrap()
    })
}

fn on_terminal(command: Command, input: &[u8]) -> (Vec<u8>, Vec<u8>) {
    use nix::sys::termios::{LocalFlags, SetArg, tcgetattr, tcsetattr};
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut modes = tcgetattr(&terminal.slave).unwrap();
    modes.local_flags.remove(LocalFlags::ECHO);
    tcsetattr(&terminal.slave, SetArg::TCSANOW, &modes).unwrap();
    // One Ctrl-D ends the input.
    let typed = [input, b"\x04"].concat();
    through(command, terminal.slave, &std::fs::File::from(terminal.master), |mut other| {
        other.write_all(&typed).unwrap()
    })
}

#[test]
fn sockets_and_terminals() {
    let folder = with_inputs(Folder::new());
    for connect in [on_socket, on_terminal] {
        for (arguments, input) in
            [("-", table(3)), ("- other", folder.read("in")), ("-m - other", folder.read("sorted"))]
        {
            let run = |program: &str, extra: &[&str]| {
                let mut command = folder.command(program);
                command.args(extra).args(arguments.split(' '));
                connect(command, &input)
            };
            let (ours, stats) = run(NUMASORT, &["--stats"]);
            assert!(ours == run("sort", &[]).0 && !ours.is_empty(), "{arguments}");
            assert_eq!(ways(&stats), [IN_ORDER]);
        }
    }
}

#[test]
fn few_descriptors_make_smaller_merges() {
    let folder = with_inputs(Folder::new());
    folder.output("for n in 1 2 3 4 5; do seq -w $n 5 40000 >f$n; done; mkdir a b c");
    // Whatever the test's own parent has left open counts against the limit.
    let limited = |limit| format!("for n in {{3..12}}; do exec {{n}}>&-; done; ulimit -n {limit}");
    for limit in 6..12 {
        for flags in
            ["-m --batch-size=7", "-m --parallel 1 -T a -T b -T c", "-S 100K", "-S 100K -T a -T b -T c"]
        {
            for (before, output) in [("rm -f o", "-o o"), ("echo old >o", "-o o"), (": >o", "")] {
                let sort = format!("{before}; ({}; $NUMASORT {flags} f? {output}); cat o", limited(limit));
                folder.assert_same(&sort, "seq -w 40000");
            }
        }
    }
    let compressing = format!("{}; $NUMASORT -S 100K --compress-program gzip", limited(13));
    folder.assert_same(&format!("({compressing} in f? -o o); cat o"), "sort in f?");
    folder.assert_same(&format!("({compressing} -m f? f? f? -o o); cat o"), "sort f? f? f?");
}

#[test]
fn a_failed_write_leaves_little_disk_space_behind() {
    let folder = Folder::new();
    folder.output("seq -w 4000000 >in; ! (trap '' XFSZ; ulimit -f 100; $NUMASORT in >o 2>/dev/null)");
    let blocks = std::os::unix::fs::MetadataExt::blocks(&folder.path("o").metadata().unwrap());
    assert!((1..9 << 20).contains(&(512 * blocks)), "{blocks} blocks");
}

#[test]
fn a_target_that_the_shell_holds_open_gets_later_writes() {
    let folder = Folder::new();
    folder.write("in", "b\na\n");
    for descriptor in [1, 2] {
        let script =
            format!("echo old >o; {{ $NUMASORT -o o in; echo end >&{descriptor}; }} {descriptor}>>o; cat o");
        folder.assert_gives(&script, "a\nb\nend\n");
    }
}
