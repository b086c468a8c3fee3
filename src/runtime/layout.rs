//! How a number of workers is spread over a topology.

use std::ops::Range;

use crate::Topology;

/// Where workers may run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pinning {
    /// On any allowed CPU of their node.
    #[default]
    Nodes,
    /// Each on one CPU of its node, if possible one that no other numasort runtime has taken.
    Cores,
    /// Wherever the kernel puts them.
    None,
}

/// Where the memory that numasort allocates goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// On the node that works on it, or on a neighbour if that node is full. The caller's data is
    /// sorted by the node that holds it.
    #[default]
    Local,
    /// Page by page over all nodes. All workers form one group and sort one segment.
    Interleaved,
    /// Wherever the process's own policy puts it. No page is bound or looked up.
    None,
}

/// The workers of one node.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    /// The kernel's number for the node.
    pub node: usize,
    pub cpus: Vec<usize>,
    pub workers: Range<usize>,
    /// The nearest node that the process may allocate on.
    pub memory_node: usize,
    /// The other groups, nearest first.
    pub neighbours: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub groups: Vec<Group>,
    /// The segments of an input that may go anywhere: a group and a weight each.
    pub shares: Vec<(usize, usize)>,
    /// Each node's number, and the group nearest to it.
    pub homes: Vec<(usize, usize)>,
    /// The nodes that the process may allocate on.
    pub memory_nodes: Vec<usize>,
    pub emulated: bool,
    pub pinning: Pinning,
    pub placement: Placement,
    pub helping: bool,
}

impl Layout {
    pub fn new(
        topology: &Topology,
        threads: usize,
        pinning: Pinning,
        placement: Placement,
        helping: bool,
    ) -> Self {
        let nodes = topology.nodes();
        let emulated = topology.is_emulated();
        let cpus: Vec<usize> = nodes.iter().map(|node| node.allowed_cpus.len()).collect();
        // Processes that use part of a machine start from different nodes.
        let first = if emulated { 0 } else { std::process::id() as usize };
        let counts = deal(threads, &cpus, first);
        let mut staffed: Vec<usize> = (0..nodes.len()).filter(|&node| counts[node] > 0).collect();
        let interleaved = placement == Placement::Interleaved;
        if interleaved {
            staffed.truncate(1);
        }

        let with_memory = || (0..nodes.len()).filter(|&node| nodes[node].memory_allowed);
        let remoteness = |from: usize, to: usize| {
            (from != to, nodes[from].distances[to], (to + nodes.len() - from) % nodes.len())
        };
        let groups_by_distance = |from: usize| {
            let mut groups: Vec<usize> = (0..staffed.len()).collect();
            groups.sort_by_key(|&group| remoteness(from, staffed[group]));
            groups
        };
        let mut next_worker = 0;
        let group = |&node: &usize| {
            let (members, count) =
                if interleaved { (nodes, threads) } else { (&nodes[node..=node], counts[node]) };
            next_worker += count;
            Group {
                node: nodes[node].id,
                cpus: members.iter().flat_map(|node| node.allowed_cpus.iter().copied()).collect(),
                workers: next_worker - count..next_worker,
                memory_node: nodes
                    [with_memory().min_by_key(|&other| remoteness(node, other)).unwrap_or(node)]
                .id,
                neighbours: groups_by_distance(node).split_off(1),
            }
        };
        let groups: Vec<Group> = staffed.iter().map(group).collect();
        let homes: Vec<_> =
            (0..nodes.len()).map(|node| (nodes[node].id, groups_by_distance(node)[0])).collect();

        let shares = if emulated && !interleaved && threads < cpus.iter().filter(|&&cpus| cpus > 0).count() {
            // Too few workers for one a node: keep a segment a node, which is what emulation is for.
            cpus.iter()
                .filter(|&&cpus| cpus > 0)
                .enumerate()
                .map(|(node, _)| (node % groups.len(), 1))
                .collect()
        } else {
            groups.iter().map(|group| group.workers.len()).enumerate().collect()
        };
        let memory_nodes = with_memory().map(|node| nodes[node].id).collect();
        Self { groups, shares, homes, memory_nodes, emulated, pinning, placement, helping }
    }

    pub fn workers(&self) -> usize {
        self.groups.last().map_or(0, |group| group.workers.end)
    }

    pub fn group_of(&self, worker: usize) -> usize {
        self.groups.partition_point(|group| group.workers.end <= worker)
    }

    /// Whether placement and pinning are real requests to the kernel.
    pub fn is_real(&self) -> bool {
        crate::os::NUMA && !self.emulated
    }
}

/// Deals `threads` to nodes in proportion to their CPUs, breaking ties from node `first` on.
fn deal(threads: usize, cpus: &[usize], first: usize) -> Vec<usize> {
    let total: usize = cpus.iter().sum();
    let mut counts: Vec<usize> = cpus.iter().map(|cpus| threads * cpus / total).collect();
    let mut waiting: Vec<usize> =
        (0..cpus.len()).map(|node| (node + first) % cpus.len()).filter(|&node| cpus[node] > 0).collect();
    waiting.sort_by_key(|&node| (counts[node] > 0, std::cmp::Reverse(threads * cpus[node] % total)));
    for &node in &waiting[..threads - counts.iter().sum::<usize>()] {
        counts[node] += 1;
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_follow_cpus_and_help_the_nearest() {
        let distances = [10, 30, 15, 20, 30, 10, 12, 20, 15, 12, 10, 40, 20, 20, 40, 10];
        let topology = Topology::emulated(&[8, 4, 0, 4]).unwrap().with_distances(&distances).unwrap();
        let layout = Layout::new(&topology, 8, Pinning::Nodes, Placement::Local, true);
        let groups: Vec<_> = layout.groups.iter().map(|group| (group.node, group.workers.clone())).collect();
        assert_eq!(groups, [(0, 0..4), (1, 4..6), (3, 6..8)]);
        assert_eq!(layout.groups[0].neighbours, [2, 1]);
        assert_eq!(layout.homes[2], (2, 1), "a node without CPUs belongs to the nearest group");
    }

    #[test]
    fn emulation_keeps_its_segments_with_few_workers() {
        let layout =
            Layout::new(&Topology::emulated(&[1; 8]).unwrap(), 2, Pinning::Nodes, Placement::Local, true);
        assert_eq!((layout.workers(), layout.shares.len()), (2, 8));
    }

    #[test]
    fn spare_workers_start_from_different_nodes() {
        assert_eq!(deal(2, &[4; 4], 0), [1, 1, 0, 0]);
        assert_eq!(deal(2, &[4; 4], 6), [0, 0, 1, 1]);
    }
}
