//! Nothing is lost, whatever happens to the inputs, the output or the process.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;

use super::*;

#[test]
fn the_output_may_be_an_input_and_keeps_its_identity() {
    let folder = Folder::new();
    folder.output("printf 'b\\na\\n' >file; chmod 640 file; ln -s file link; $NUMASORT link -o link");
    assert!(folder.read("file") == b"a\nb\n" && folder.path("link").is_symlink());
    assert_eq!(folder.path("file").metadata().unwrap().permissions().mode() & 0o777, 0o640);
    folder.output("ln file twin; $NUMASORT -m -u -r file <(echo c) --limit 2 -o file");
    assert!(folder.read("twin") == b"c\na\n" && folder.path("file").metadata().unwrap().nlink() == 2);
    folder.output("ln -s new dangling; umask 077; $NUMASORT file -o dangling");
    assert_eq!(folder.path("new").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    folder.output("{ $NUMASORT file -o /dev/stdout; echo more; } >>log");
    assert_eq!(folder.read("log"), b"a\nc\nmore\n");
    assert_eq!(folder.output("mkfifo pipe; $NUMASORT file -o pipe & cat pipe; rm pipe"), b"a\nc\n");
    assert_eq!(folder.names(), ["dangling", "file", "link", "log", "new", "twin"]);
}

#[test]
fn failures_leave_the_old_output() {
    let folder = Folder::new();
    folder.write("in", table(100_000));
    for linking in ["true", "ln out twin"] {
        folder.write("out", "old");
        folder.output(linking);
        assert!(folder.trouble("$NUMASORT in missing -o out").contains("missing"));
        assert!(folder.trouble("$NUMASORT in . -o out").contains("Is a directory"));
        // A limit on file sizes stands in for a full disk.
        assert!(
            folder.trouble("trap '' XFSZ; ulimit -f 100; $NUMASORT in -o out").contains("cannot write out")
        );
        assert!(
            folder
                .trouble("trap '' XFSZ; ulimit -f 100; $NUMASORT -S 1M -T ./ in -o out")
                .contains("temporary data in ./")
        );
        for signal in [nix::sys::signal::SIGTERM, nix::sys::signal::SIGKILL] {
            let mut child =
                folder.command(NUMASORT).args(["-S", "100K", "-T", ".", "-o", "out"]).spawn().unwrap();
            // The pipe holds far less than this, so the command has spilled by the end of it.
            child.stdin.as_mut().unwrap().write_all(&folder.read("in").repeat(2)).unwrap();
            nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id() as i32), signal).unwrap();
            assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
        }
        assert_eq!(folder.read("out"), b"old");
    }
    assert_eq!(folder.names(), ["in", "out", "twin"]);
}

#[test]
fn an_unwritable_output_fails_before_any_input_is_read() {
    let folder = Folder::new();
    for output in ["no/such/folder", "."] {
        let mut child = folder.command(NUMASORT).args(["-o", output]).spawn().unwrap();
        let _still_open = child.stdin.take();
        let result = child.wait_with_output().unwrap();
        assert!(result.status.code() == Some(2) && String::from_utf8_lossy(&result.stderr).contains(output));
    }
}

#[test]
fn write_errors() {
    let folder = Folder::new();
    folder.write("in", table(200_000));
    let closed = folder.shell("$NUMASORT in | head -1 >/dev/null");
    assert!(closed.status.code() == Some(128 + 13) && closed.stderr.is_empty(), "{closed:?}");
    assert!(folder.trouble("$NUMASORT in >/dev/full").contains("No space left"));
    assert!(folder.trouble("echo a | $NUMASORT -o /dev/full").contains("/dev/full"));
}

#[test]
fn an_input_that_changes_while_it_is_read() {
    let folder = Folder::new();
    // The gate takes more than a pipe holds. So once that is written, the merge has opened `in` and read its start.
    // It reads no more of `in` before the gate is closed, since the gate's lines come first.
    let early = "seq -f a%06.0f 300000";
    folder.output("mkfifo gate");
    for change in ["truncate -s 2400000 in", "seq -f c%06.0f 200000 >>in"] {
        let merge =
            format!("$NUMASORT -m in gate >out & exec 3>gate; {early} >&3; {change}; exec 3>&-; wait $!");
        folder.assert_same(
            &format!("seq -f b%06.0f 600000 >in; {merge} && cat out"),
            &format!("{early}; cat in"),
        );
    }
}

#[test]
fn inputs_without_a_size() {
    Folder::new().assert_same(
        "echo b | $NUMASORT /proc/filesystems <(echo a) -",
        "echo b | sort /proc/filesystems <(echo a) -",
    );
}

#[test]
fn thousands_of_inputs_with_few_descriptors() {
    let folder = Folder::new();
    (0..3000).for_each(|index| {
        folder.write(format!("in{index}"), format!("{} {index}\n{} {index}\n", index % 7, 7 + index % 3))
    });
    for flags in ["", "-m -s -k1,1", "-m -u -k1,1 --batch-size 40"] {
        folder.assert_same(
            &format!("ulimit -n 20; $NUMASORT {flags} in*"),
            &format!("sort {} in*", flags.replace("-m", "")),
        );
    }
}

#[test]
fn one_writer_can_feed_a_merge_of_named_pipes() {
    let folder = Folder::new();
    folder.assert_gives(
        r"mkfifo p q; printf 'a\nb\n' | tee p q >/dev/null & timeout 60 $NUMASORT -m p q",
        "a\na\nb\nb\n",
    );
    // This is more than the pipes hold, so neither may be read far ahead of the other.
    folder.assert_same("seq -w 600000 | tee p q >/dev/null & timeout 60 $NUMASORT -mu p q", "seq -w 600000");
}

#[test]
fn closed_standard_files_are_errors() {
    let folder = Folder::new();
    folder.assert_fails("echo a | $NUMASORT >&-", &["standard output"]);
    folder.assert_fails("$NUMASORT --help >&-", &["standard output"]);
    folder.assert_fails("$NUMASORT <&-", &["cannot read -"]);
    folder.assert_gives("echo a | $NUMASORT -o out >&- && cat out", "a\n");
}

#[test]
fn a_compress_program_works_where_sigchld_is_ignored() {
    let folder = Folder::new();
    folder.write("in", table(8000));
    let start = "env --ignore-signal=CHLD $NUMASORT -S 100K in --compress-program";
    folder.assert_same(&format!("{start} gzip"), "sort in");
    folder.assert_fails(&format!("{start} false"), &["false failed: exit status"]);
}

#[test]
fn a_missing_temporary_folder_is_named() {
    let folder = Folder::new();
    folder.write("in", table(8000));
    // Nothing can be made beside a file whose folder is gone, so the result must grow in $TMPDIR.
    for script in
        ["$NUMASORT -S 100K in -o out", "mkdir gone; exec 3>gone/out; rm -r gone; $NUMASORT in -o /dev/fd/3"]
    {
        folder.assert_fails(&format!("export TMPDIR=missing; {script}"), &["temporary data in missing"]);
    }
}

#[test]
fn a_trace_never_replaces_an_input_or_the_output() {
    let folder = Folder::new();
    folder.write("in", "a\n");
    folder.output(r"ln -s new link; seq 99 >seed; printf 'in\0' >list");
    folder.assert_fails("$NUMASORT --files0-from list --trace list", &["would be overwritten"]);
    for arguments in [
        "--trace ./in",
        "-o link --trace new",
        "-o new --trace link",
        "-o new --trace ./new",
        "--output=- --trace ./-",
        "--trace out >out",
        "-R --random-source seed --trace seed",
    ] {
        folder.assert_fails(&format!("$NUMASORT in {arguments}"), &["would be overwritten"]);
    }
    folder.assert_fails(
        "cp seed ./-; $NUMASORT in -R --random-source - --trace ./-",
        &["would be overwritten"],
    );
}
