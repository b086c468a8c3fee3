//! How much memory, and how many file descriptors, the process may really use.
//!
//! The *budget* is the bytes that one sort plans with. [`plan`](super::plan) divides it.

#[cfg(unix)]
use crate::os::soft_limit;
use crate::topology;

/// Smaller budgets are raised to this many bytes.
pub(crate) const LEAST: usize = 64 << 10;
/// The default budget in bytes, where the system does not say how much memory is free.
const UNKNOWN: u64 = 1 << 30;
/// The bytes of a cgroup's or a node's memory that are left to what no plan counts, such as the program's code.
const UNPLANNED: u64 = 16 << 20;
/// The bytes of address space that a worker takes without using them: for its stack, and in the heap.
const ADDRESSES_PER_WORKER: u64 = 8 << 20;

/// The bytes of a size in the spellings of GNU `sort`: `64` is 64 KiB, `64b` is 64 bytes, `64M` is 64 MiB, and `50%` is
/// half of the machine's memory.
#[cfg(feature = "cli")]
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let number = text.trim_start().trim_start_matches('+');
    let (digits, suffix) =
        number.split_at(number.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(number.len()));
    let invalid = || format!("invalid size '{text}'");
    let amount = if digits.is_empty() && !["", "b", "%"].contains(&suffix) {
        1
    } else {
        digits.parse::<u64>().map_err(|_| invalid())?
    };
    let bytes = match suffix {
        "" => amount.checked_mul(1024),
        "b" => Some(amount),
        "%" => (proc_bytes("/proc/meminfo", "MemTotal:").unwrap_or(1 << 32) / 100).checked_mul(amount),
        _ => {
            let power = ["Kk", "Mm", "Gg", "Tt", "P", "E", "Z", "Y"]
                .iter()
                .position(|letters| suffix.len() == 1 && letters.contains(suffix))
                .ok_or_else(invalid)?;
            (0..=power).try_fold(amount, |bytes, _| bytes.checked_mul(1024))
        }
    };
    bytes
        .and_then(|bytes| usize::try_from(bytes).ok())
        .ok_or_else(|| format!("the size '{text}' is too large"))
}

/// The bytes in a field of a `/proc` file, which gives them in kibibytes.
pub(crate) fn proc_bytes(file: &str, field: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    Some(text.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// The budget to use: `wanted`, or else three quarters of the free memory; in either case within
/// the limits of the process's cgroups, of the nodes that it may use, and of `ulimit -v` and `-d`.
pub(crate) fn settle(wanted: Option<usize>, workers: usize) -> usize {
    let free = || proc_bytes("/proc/meminfo", "MemAvailable:").map_or(UNKNOWN, |free| free / 4 * 3);
    let mut budget = wanted.map_or_else(free, |wanted| wanted as u64);
    if let Some(left) = topology::memory_left() {
        // A quarter is left over, since a sort may exceed its budget.
        budget = budget.min(left.saturating_sub(UNPLANNED) / 4 * 3);
    }
    #[cfg(unix)]
    for (resource, field) in [
        (nix::sys::resource::Resource::RLIMIT_AS, "VmSize:"),
        (nix::sys::resource::Resource::RLIMIT_DATA, "VmData:"),
    ] {
        if let Some(limit) = soft_limit(resource) {
            let taken =
                proc_bytes("/proc/self/status", field).unwrap_or(0) + workers as u64 * ADDRESSES_PER_WORKER;
            // These limits also count pages that are reserved and never touched, so only a third is planned with.
            budget = budget.min(limit.saturating_sub(taken) / 3);
        }
    }
    usize::try_from(budget).unwrap_or(usize::MAX).clamp(LEAST, usize::MAX / 4)
}

/// Whether `ulimit -v` and `-d` leave room for so many more `threads`, for which the budget has not been cut down. The
/// threads may take an eighth of each limit.
pub(crate) fn has_addresses_for(threads: usize) -> bool {
    #[cfg(unix)]
    {
        use nix::sys::resource::Resource::{RLIMIT_AS, RLIMIT_DATA};
        let mut limits = [RLIMIT_AS, RLIMIT_DATA].into_iter().filter_map(soft_limit);
        limits.all(|limit| threads as u64 * ADDRESSES_PER_WORKER <= limit / 8)
    }
    #[cfg(not(unix))]
    {
        let _ = threads;
        true
    }
}

/// The bytes of memory that are left for the page cache once the process uses its whole `budget`.
pub(crate) fn page_cache_room(budget: usize) -> u64 {
    let free = [proc_bytes("/proc/meminfo", "MemAvailable:"), topology::memory_left()];
    // What the process holds by now is part of its budget.
    let held = proc_bytes("/proc/self/status", "RssAnon:").unwrap_or(0);
    free.into_iter().flatten().min().map_or(u64::MAX, |free| (free + held).saturating_sub(budget as u64))
}

/// How many more files the process may open.
pub(crate) fn free_descriptors() -> usize {
    #[cfg(unix)]
    if let Some(limit) = soft_limit(nix::sys::resource::Resource::RLIMIT_NOFILE) {
        let counts = |entry: &std::fs::DirEntry| {
            entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
                .is_some_and(|number: u64| number < limit)
        };
        // Reading the list takes a descriptor of its own. Without a list, guess that 8 are open.
        let open =
            std::fs::read_dir("/dev/fd").map_or(8, |list| list.flatten().filter(counts).count().max(1) - 1);
        return usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(open);
    }
    // No limit is known.
    512
}
