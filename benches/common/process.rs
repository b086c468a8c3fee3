//! Running a command, and what that took.

use std::path::Path;
use std::process::Command;

use super::{seconds, warm_memory};

#[derive(Clone, Copy)]
pub struct Outcome {
    pub seconds: f64,
    /// In the program and in the system, and in the program alone.
    pub processor_seconds: f64,
    pub user_seconds: f64,
    pub peak_megabytes: f64,
    /// What it wrote besides the output, if it wrote that by system calls too.
    pub temporary_megabytes: f64,
}

impl Outcome {
    pub fn faster(self, other: Self) -> Self {
        if self.seconds <= other.seconds { self } else { other }
    }
}

/// All that this process and its finished children have passed to `write`.
fn bytes_written() -> f64 {
    let counters = std::fs::read_to_string("/proc/self/io").unwrap_or_default();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap_or(f64::NAN)
}

fn in_seconds(time: libc::timeval) -> f64 {
    time.tv_sec as f64 + time.tv_usec as f64 / 1e6
}

/// The processor time that all threads of this process have spent outside the system.
pub fn own_user_seconds() -> f64 {
    use nix::sys::resource::{UsageWho, getrusage};
    in_seconds(*getrusage(UsageWho::RUSAGE_SELF).unwrap().user_time().as_ref())
}

/// The same, with their time inside it.
pub fn own_processor_seconds() -> f64 {
    use nix::sys::resource::{UsageWho, getrusage};
    own_user_seconds() + in_seconds(*getrusage(UsageWho::RUSAGE_SELF).unwrap().system_time().as_ref())
}

/// Runs a script in which program `$0` sorts `$1` into `$2`.
pub fn measure(script: &str, program: &Path, input: &Path, output: &Path) -> Outcome {
    let _ = std::fs::remove_file(output);
    warm_memory((500 << 20) + (4 * input.metadata().unwrap().len() as usize).min(12 << 30));
    // A child would inherit this process's peak memory; this resets that.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
    let before = bytes_written();
    let (seconds, usage) = seconds(|| {
        #[allow(clippy::zombie_processes, reason = "wait4 reaps it")]
        let child = Command::new("sh")
            .args(["-c", script])
            .args([program, input, output])
            .env("LC_ALL", "C")
            .spawn()
            .unwrap();
        // SAFETY: `rusage` is plain integers, and both pointers are valid.
        unsafe {
            let mut status = 0;
            let mut usage = std::mem::zeroed::<libc::rusage>();
            libc::wait4(child.id() as i32, &mut status, 0, &mut usage);
            assert_eq!(status, 0, "{script}");
            usage
        }
    });
    Outcome {
        seconds,
        processor_seconds: in_seconds(usage.ru_utime) + in_seconds(usage.ru_stime),
        user_seconds: in_seconds(usage.ru_utime),
        peak_megabytes: usage.ru_maxrss as f64 * 1024e-6,
        temporary_megabytes: (bytes_written() - before - output.metadata().unwrap().len() as f64) / 1e6,
    }
}

pub fn assert_same(a: &Path, b: &Path, what: &str) {
    assert!(Command::new("cmp").args([a, b]).status().unwrap().success(), "{what}");
}
