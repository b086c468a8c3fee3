//! The progress bar.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

const ERASE: &str = "\r\x1B[K";

/// Runs a script with a terminal for its errors, and returns what that showed. `on_bar` is told when a bar is there.
fn on_terminal(
    folder: &Folder,
    script: &str,
    on_bar: impl FnOnce(Pid),
) -> (String, std::process::ExitStatus) {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut child = folder
        .command("bash")
        .args(["-c", script])
        .env("TERM", "xterm")
        .stderr(terminal.slave)
        .spawn()
        .unwrap();
    let mut screen = std::fs::File::from(terminal.master);
    let mut shown = vec![0];
    screen.read_exact(&mut shown).unwrap();
    on_bar(Pid::from_raw(child.id() as i32));
    // Reading a terminal ends in an error once its other side is closed.
    let _ = screen.read_to_end(&mut shown);
    (String::from_utf8(shown).unwrap(), child.wait().unwrap())
}

#[test]
fn one_bar_rises_through_a_spilled_job() {
    let folder = Folder::new();
    folder.write("in", table(40_000));
    // It pauses after each few kB, so both halves of the job take seconds on any machine.
    folder.write("slow", "#!/bin/sh\nexec split -b 8k --filter 'cat; sleep 0.05'");
    let script = "chmod +x slow; $NUMASORT --parallel 1 -S 500K --compress-program ./slow in -o out";
    let (shown, status) = on_terminal(&folder, script, |_| {});
    let percent = |line: &str| line.split_once('%')?.0.rsplit(' ').next()?.parse::<u32>().ok();
    let percents: Vec<_> = shown.split('\r').filter_map(percent).collect();
    assert!(
        status.success() && percents.is_sorted() && percents[0] + 30 < percents[percents.len() - 1],
        "{shown:?}"
    );
    assert!(shown.contains("writing") && shown.contains(" s left") && shown.ends_with(ERASE), "{shown:?}");
}

#[test]
fn the_bar_is_for_terminals_and_leaves_with_a_signal() {
    let folder = Folder::new();
    assert!(folder.output("sleep 1.3 | $NUMASORT -o out").is_empty());
    // A shell without job control leaves SIGINT ignored in the background, where tests may run.
    // The input stays open until the command has ended.
    let script = "exec env --default-signal=INT $NUMASORT -o out";
    let (shown, status) = on_terminal(&folder, script, |child| kill(child, Signal::SIGINT).unwrap());
    assert!(shown.contains("reading") && shown.ends_with(ERASE), "{shown:?}");
    assert_eq!(status.signal(), Some(Signal::SIGINT as i32));
}
