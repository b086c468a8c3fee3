//! Runs in the guest of `numa-tests/traffic/run`, and tells the plugin what to count.
//!
//! `probe shell SCRIPT` counts a script. `probe loaded|one-node|interleaved FILE` counts one library sort of
//! the file's lines. `probe numbers FILE` counts one of an array that has a cache line for each of those, and
//! `probe table FILE` one of a table with such a row.
//!
//! But for the lines for numbers and tables, it uses only the first release's API, so that it builds against any
//! revision.

#[cfg(feature = "arrow")]
mod table;

use numasort::{Pinning, Placement, Runtime};

/// A no-op whose operand spells "numa". It opens a count, or closes the open one.
fn marker() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction does nothing.
    unsafe {
        std::arch::asm!(".byte 0x0f, 0x1f, 0x80", ".ascii \"numa\"");
    }
}

fn counted<R>(body: impl FnOnce() -> R) -> R {
    marker();
    let result = body();
    marker();
    result
}

/// Random numbers, of which the thread on each CPU has written an equal part first.
fn spread_numbers(len: usize) -> Vec<u64> {
    let mut numbers = vec![0; len];
    let cpus = core_affinity::get_core_ids().unwrap();
    std::thread::scope(|scope| {
        for (&cpu, part) in cpus.iter().zip(numbers.chunks_mut(len.div_ceil(cpus.len()))) {
            scope.spawn(move || {
                assert!(core_affinity::set_for_current(cpu));
                let mut state = cpu.id as u64;
                part.fill_with(|| {
                    state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                    state
                });
            });
        }
    });
    numbers
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [case, operand] = &arguments[..] else { panic!("usage: probe CASE OPERAND") };
    if case == "shell" {
        let status = counted(|| std::process::Command::new("sh").args(["-c", operand]).status());
        return assert!(status.unwrap().success());
    }
    let mut builder = Runtime::builder();
    if case == "interleaved" {
        builder = builder.placement(Placement::Interleaved).pinning(Pinning::None);
    }
    let runtime = builder.build().unwrap();
    let sort = |mut lines: Vec<&[u8]>| {
        counted(|| runtime.sort(&mut lines)).unwrap();
        assert!(lines.is_sorted());
    };
    let lines = || std::fs::read(operand).unwrap().iter().filter(|&&byte| byte == b'\n').count();
    if case == "table" {
        #[cfg(feature = "arrow")]
        table::sort(&runtime, lines());
    } else if case == "numbers" {
        let mut numbers = spread_numbers(8 * lines());
        counted(|| runtime.sort_numbers(&mut numbers)).unwrap();
        assert!(numbers.is_sorted());
    } else if case == "one-node" {
        // As most programs do it: one thread touches all pages first.
        let text = std::fs::read(operand).unwrap();
        sort(text.strip_suffix(b"\n").unwrap_or(&text).split(|&byte| byte == b'\n').collect());
    } else {
        let text = runtime.load(operand).unwrap();
        sort(runtime.lines(&text).unwrap());
    }
}
