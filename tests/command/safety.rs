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
    let text = table(300_000);
    folder.write("in", &text);
    let done = std::sync::atomic::AtomicBool::new(false);
    let outputs: Vec<Output> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(std::sync::atomic::Ordering::Relaxed) {
                folder.write("in", &text);
            }
        });
        let outputs = (0..12).map(|_| folder.shell("$NUMASORT in | sort -c")).collect();
        done.store(true, std::sync::atomic::Ordering::Relaxed);
        outputs
    });
    assert!(outputs.iter().all(|output| output.status.success()), "{outputs:?}");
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
