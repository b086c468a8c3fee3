//! Limits from control groups, versions 1 and 2. A limit on any ancestor counts.

use std::fs;
use std::path::{Path, PathBuf};

/// The folders of the process's cgroups for `controller`, and of all their visible ancestors.
fn folders(root: &Path, controller: &str) -> Vec<PathBuf> {
    let read = |name| fs::read_to_string(root.join(name)).unwrap_or_default();
    let memberships = read("proc/self/cgroup");
    let mounts = read("proc/self/mountinfo");
    let lists = |list: &str| list.split(',').any(|name| name == controller);
    let locate = |mount: &str| {
        let (place, kind) = mount.split_once(" - ")?;
        let mut place = place.split(' ');
        let mut kind = kind.split(' ');
        let (mounted_subtree, mount_point) = (place.nth(3)?, place.next()?);
        let unified = match (kind.next()?, kind.nth(1)?) {
            ("cgroup2", _) => true,
            ("cgroup", options) if lists(options) => false,
            _ => return None,
        };
        let group = memberships.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            (if unified { controllers.is_empty() } else { lists(controllers) }).then_some(Path::new(group))
        })?;
        let top = root.join(mount_point.trim_start_matches('/'));
        let below = group.strip_prefix(mounted_subtree).unwrap_or(Path::new(""));
        Some(below.ancestors().map(|folder| top.join(folder)).collect::<Vec<_>>())
    };
    mounts.lines().filter_map(locate).flatten().collect()
}

/// The numbers at the start of a file. `max` and `-1`, which mean no limit, are not numbers.
fn numbers(file: PathBuf) -> Vec<u64> {
    fs::read_to_string(file)
        .unwrap_or_default()
        .split_whitespace()
        .map_while(|word| word.parse().ok())
        .collect()
}

/// The tightest CPU quota, in CPUs. `root` is `/` except in tests.
pub(crate) fn cpu_quota(root: &Path) -> Option<f64> {
    let quota = |folder: PathBuf| {
        let files = ["cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"];
        match files.map(|name| numbers(folder.join(name))).concat()[..] {
            [time, period] if period > 0 => Some(time as f64 / period as f64),
            _ => None,
        }
    };
    folders(root, "cpu").into_iter().filter_map(quota).reduce(f64::min)
}

/// The least memory, in bytes, that some cgroup has left. Page cache counts as free.
pub(crate) fn memory_left(root: &Path) -> Option<u64> {
    let left = |folder: PathBuf| {
        let limit = ["memory.max", "memory.high", "memory.limit_in_bytes"]
            .map(|name| numbers(folder.join(name)))
            .concat()
            .into_iter()
            .min()?;
        let statistics = fs::read_to_string(folder.join("memory.stat")).unwrap_or_default();
        let field = |name| statistics.lines().find_map(|line| line.strip_prefix(name)?.parse::<u64>().ok());
        // Version 1 lists a group's own use and then the total with its descendants, which includes that.
        let names =
            if field("total_rss ").is_some() { ["total_rss ", "total_shmem "] } else { ["anon ", "shmem "] };
        let pinned = names.into_iter().filter_map(field);
        Some(limit.saturating_sub(pinned.sum()))
    };
    folders(root, "memory").into_iter().filter_map(left).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn machine(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        root
    }

    #[test]
    fn version_2_takes_the_tightest_ancestor() {
        let root = machine(&[
            ("proc/self/cgroup", "0::/pod/job\n"),
            ("proc/self/mountinfo", "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"),
            ("sys/fs/cgroup/pod/cpu.max", "250000 100000\n"),
            ("sys/fs/cgroup/pod/job/cpu.max", "max 100000\n"),
        ]);
        assert_eq!(cpu_quota(root.path()), Some(2.5));
    }

    #[test]
    fn version_1_in_a_container() {
        let root = machine(&[
            ("proc/self/cgroup", "5:cpuset:/other\n4:cpu,cpuacct:/box/1/job\n3:memory:/box/1\n"),
            (
                "proc/self/mountinfo",
                "31 24 0:27 /box/1 /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu,cpuacct\n\
                 32 24 0:28 /box/1 /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
            ),
            ("sys/fs/cgroup/cpu/cpu.cfs_quota_us", "-1\n"),
            ("sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n"),
            ("sys/fs/cgroup/cpu/job/cpu.cfs_quota_us", "50000\n"),
            ("sys/fs/cgroup/cpu/job/cpu.cfs_period_us", "100000\n"),
        ]);
        assert_eq!(cpu_quota(root.path()), Some(0.5));
    }

    #[test]
    fn memory_limits_of_both_versions() {
        let unified = machine(&[
            ("proc/self/cgroup", "0::/job\n"),
            ("proc/self/mountinfo", "30 24 0:26 / /cg rw - cgroup2 cgroup2 rw\n"),
            ("cg/job/memory.max", "1000\n"),
            ("cg/job/memory.high", "max\n"),
            ("cg/job/memory.stat", "anon 200\nfile 600\nshmem 100\nshmem_thp 50\n"),
        ]);
        assert_eq!(memory_left(unified.path()), Some(700));
        let legacy = machine(&[
            ("proc/self/cgroup", "3:memory:/job\n"),
            ("proc/self/mountinfo", "32 24 0:28 / /cg ro - cgroup cgroup rw,memory\n"),
            ("cg/memory.limit_in_bytes", "9223372036854771712\n"),
            ("cg/job/memory.limit_in_bytes", "2000\n"),
            ("cg/job/memory.stat", "rss 100\nshmem 200\ntotal_rss 500\ntotal_shmem 200\n"),
        ]);
        assert_eq!(memory_left(legacy.path()), Some(1300));
    }

    #[test]
    fn no_cgroups() {
        assert_eq!(cpu_quota(machine(&[]).path()), None);
    }
}
