//! Nodes from sysfs and procfs.

use std::fs;
use std::path::Path;

use super::Node;
use crate::tuning::Caches;
use crate::{Error, Result};

/// No kernel numbers a CPU or a node this high; a larger number is a damaged file.
const MAX_NUMBER: usize = 1 << 16;

/// This machine's nodes, or none if the kernel does not show them.
pub(super) fn detect() -> Vec<Node> {
    let mut nodes = read_nodes(Path::new("/sys/devices/system/node")).unwrap_or_default();
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let allowed = status.lines().find_map(|line| parse_list(line.strip_prefix("Mems_allowed_list:")?));
    for node in &mut nodes {
        node.memory_allowed &= allowed.as_ref().is_none_or(|allowed| allowed.contains(&node.id));
    }
    nodes
}

/// Reads the `node<N>` folders in `folder`.
pub(super) fn read_nodes(folder: &Path) -> Result<Vec<Node>> {
    let entries = fs::read_dir(folder).map_err(Error::file("list", folder))?;
    let mut ids: Vec<usize> = entries
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.strip_prefix("node")?.parse().ok())
        .collect();
    ids.sort_unstable();
    let read_node = |(index, &id): (usize, &usize)| {
        let path = |name: &str| folder.join(format!("node{id}/{name}"));
        let list = fs::read_to_string(path("cpulist")).map_err(Error::file("read", path("cpulist")))?;
        let cpus = parse_list(&list)
            .ok_or_else(|| Error::Topology(format!("{} is not a CPU list", path("cpulist").display())))?;
        let optional = |name| fs::read_to_string(path(name)).unwrap_or_default();
        let memory = meminfo_field(&optional("meminfo"), "MemTotal:");
        let mut node = Node {
            id,
            memory: memory.unwrap_or(0),
            memory_allowed: memory != Some(0),
            ..Node::uniform(index, ids.len(), cpus)
        };
        let distances: Vec<u32> =
            optional("distance").split_whitespace().map_while(|word| word.parse().ok()).collect();
        if distances.len() == ids.len() {
            node.distances = distances;
        }
        Ok(node)
    };
    ids.iter().enumerate().map(read_node).collect()
}

fn meminfo_field(meminfo: &str, name: &str) -> Option<u64> {
    let kibibytes: u64 = meminfo.split_once(name)?.1.split_whitespace().next()?.parse().ok()?;
    kibibytes.checked_mul(1024)
}

/// The bytes that a node has free, or could free by dropping cached files.
pub(super) fn memory_left(node: usize) -> Option<u64> {
    let meminfo = fs::read_to_string(format!("/sys/devices/system/node/node{node}/meminfo")).ok()?;
    ["MemFree:", "Active(file):", "Inactive(file):"].iter().map(|name| meminfo_field(&meminfo, name)).sum()
}

/// One hardware thread's part of the caches of `cpu`, given its folder.
pub(super) fn caches(cpu: &Path) -> Option<Caches> {
    let share = |level: &str| {
        (0..8).find_map(|index| {
            let read = |name| fs::read_to_string(cpu.join(format!("cache/index{index}/{name}"))).ok();
            read("level").filter(|found| found.trim() == level)?;
            let kibibytes: usize = read("size")?.trim().strip_suffix('K')?.parse().ok()?;
            (kibibytes << 10).checked_div(parse_list(&read("shared_cpu_list")?)?.len())
        })
    };
    let near = share("2")?;
    Some(Caches { near, all: near + share("3").unwrap_or(0) })
}

/// Whether cores run several hardware threads each.
pub(super) fn cores_are_shared() -> bool {
    fs::read_to_string("/sys/devices/system/cpu/smt/active").is_ok_and(|active| active.trim() == "1")
}

/// Parses the kernel's list format, as in `0-3,8`.
fn parse_list(list: &str) -> Option<Vec<usize>> {
    let mut members = Vec::new();
    for item in list.trim().split(',').filter(|item| !item.is_empty()) {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
        if first > last || last >= MAX_NUMBER || members.last().is_some_and(|&previous| previous >= first) {
            return None;
        }
        members.extend(first..=last);
    }
    Some(members)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_gets_its_share_of_each_cache() {
        let cpu = tempfile::tempdir().unwrap();
        let listed = [["1", "48K", "0,64"], ["2", "2048K", "0,64"], ["3", "32768K", "0-15,64-79"]];
        for (index, values) in listed.iter().enumerate() {
            assert!(index > 1 || caches(cpu.path()).is_none());
            let folder = cpu.path().join(format!("cache/index{index}"));
            fs::create_dir_all(&folder).unwrap();
            for (name, value) in ["level", "size", "shared_cpu_list"].iter().zip(values) {
                fs::write(folder.join(name), format!("{value}\n")).unwrap();
            }
        }
        assert_eq!(caches(cpu.path()), Some(Caches { near: 1 << 20, all: 2 << 20 }));
    }

    #[test]
    fn lists() {
        assert_eq!(parse_list("0-2,7,1030-1031\n"), Some(vec![0, 1, 2, 7, 1030, 1031]));
        assert_eq!(parse_list("\n"), Some(vec![]));
        for damaged in ["3-1", "a", "0-99999999999", "1,1", "-"] {
            assert_eq!(parse_list(damaged), None, "{damaged}");
        }
    }
}
