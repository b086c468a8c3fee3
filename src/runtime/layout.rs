//! How a number of workers is spread over a topology.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use crate::os::{Inherited, Policy};
use crate::tuning::SOCKET_DISTANCE;
use crate::{Node, Topology};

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
#[cfg_attr(feature = "cli", derive(clap::ValueEnum, serde::Serialize), serde(rename_all = "kebab-case"))]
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

/// The workers of one node, or of the nodes of one socket.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    /// The kernel's numbers for its nodes.
    pub nodes: Vec<usize>,
    pub cpus: Vec<usize>,
    pub workers: Range<usize>,
    /// For each of its nodes, the nearest that the process may allocate on.
    pub memory_nodes: Vec<usize>,
    /// The other groups, nearest first.
    pub neighbours: Vec<usize>,
}

impl Group {
    /// The number that statistics know the group by.
    pub fn node(&self) -> usize {
        self.nodes[0]
    }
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
    /// The process's own memory policy places the pages, and none is bound.
    pub defers: bool,
    pub helping: bool,
}

/// The nodes that have usable CPUs, by their positions, with those of one socket together.
fn sockets(nodes: &[Node]) -> Vec<Vec<usize>> {
    let near = |from: usize, to: usize| {
        10 * u64::from(nodes[from].distances[to])
            <= u64::from(SOCKET_DISTANCE) * u64::from(nodes[from].distances[from])
    };
    let mut sockets: Vec<Vec<usize>> = Vec::new();
    for node in (0..nodes.len()).filter(|&node| !nodes[node].allowed_cpus.is_empty()) {
        match sockets
            .iter_mut()
            .find(|socket| socket.iter().all(|&other| near(node, other) && near(other, node)))
        {
            Some(socket) => socket.push(node),
            None => sockets.push(vec![node]),
        }
    }
    sockets
}

fn cpus_of(nodes: &[Node], socket: &[usize]) -> Vec<usize> {
    socket.iter().flat_map(|&node| nodes[node].allowed_cpus.iter().copied()).collect()
}

/// Orders nodes by their distance `from` one. Equally distant ones follow it in a circle.
fn remoteness(nodes: &[Node], from: usize, to: usize) -> impl Ord + use<> {
    (from != to, nodes[from].distances[to], (to + nodes.len() - from) % nodes.len())
}

/// The positions of the `sockets`, the nearest to node `from` first.
fn by_distance(nodes: &[Node], from: usize, sockets: &[Vec<usize>]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..sockets.len()).collect();
    order.sort_by_key(|&socket| sockets[socket].iter().map(|&to| remoteness(nodes, from, to)).min());
    order
}

/// The placement that applies, and whether it is left to the process's `inherited` policy.
fn settle_placement(inherited: &Inherited, chosen: Option<Placement>) -> (Placement, bool) {
    // Binding a page replaces the process's policy, so not even a caller's choice may do that to `--membind`.
    match (inherited, chosen) {
        (Inherited::Bind(_), None | Some(Placement::Local)) => (Placement::Local, true),
        (_, Some(chosen)) => (chosen, false),
        (Inherited::Nothing, None) => (Placement::Local, false),
        (Inherited::Interleave, None) => (Placement::Interleaved, true),
        (_, None) => (Placement::None, true),
    }
}

/// How many of the `threads` each of the `sockets` gets.
fn staff(topology: &Topology, sockets: &[Vec<usize>], threads: usize, pinning: Pinning) -> Vec<usize> {
    let nodes = topology.nodes();
    // Processes that use part of a machine start from different sockets. Process numbers would not do for
    // that: in containers they are all the same.
    let first =
        if topology.is_emulated() { 0 } else { RandomState::new().hash_one(()) as usize % sockets.len() };
    let mut cpus: Vec<usize> = sockets.iter().map(|socket| cpus_of(nodes, socket).len()).collect();
    // Few workers pack onto few sockets. Those pinned to cores spread, to find cores that are free.
    if !topology.made_up && pinning != Pinning::Cores {
        let mut cores = 0;
        for socket in by_distance(nodes, sockets[first][0], sockets) {
            if cores >= threads {
                cpus[socket] = 0;
            }
            cores += topology.cores(cpus[socket]);
        }
    }
    deal(threads, &cpus, first)
}

impl Layout {
    /// Without a `placement`, it follows the process's memory policy.
    pub fn new(
        topology: &Topology,
        threads: usize,
        pinning: Pinning,
        placement: Option<Placement>,
        helping: bool,
    ) -> Self {
        let nodes = topology.nodes();
        let emulated = topology.is_emulated();
        let (placement, defers) = settle_placement(&topology.inherited, placement);
        let mut sockets = sockets(nodes);
        if placement == Placement::Interleaved {
            sockets = vec![sockets.concat()];
        }
        let all_sockets = sockets.len();
        let counts = staff(topology, &sockets, threads, pinning);
        let (staffed, counts): (Vec<_>, Vec<_>) =
            sockets.into_iter().zip(counts).filter(|&(_, count)| count > 0).unzip();

        let with_memory = || (0..nodes.len()).filter(|&node| nodes[node].memory_allowed);
        let nearest_memory = |&node: &usize| {
            nodes[with_memory().min_by_key(|&other| remoteness(nodes, node, other)).unwrap_or(node)].id
        };
        let mut next_worker = 0;
        let group = |(socket, count): (&Vec<usize>, usize)| {
            next_worker += count;
            let mut memory_nodes: Vec<usize> = socket.iter().map(nearest_memory).collect();
            memory_nodes.sort_unstable();
            memory_nodes.dedup();
            Group {
                nodes: socket.iter().map(|&node| nodes[node].id).collect(),
                cpus: cpus_of(nodes, socket),
                workers: next_worker - count..next_worker,
                memory_nodes,
                neighbours: by_distance(nodes, socket[0], &staffed).split_off(1),
            }
        };
        let groups: Vec<Group> = staffed.iter().zip(counts).map(group).collect();
        let homes =
            (0..nodes.len()).map(|node| (nodes[node].id, by_distance(nodes, node, &staffed)[0])).collect();
        let shares = if topology.made_up && threads < all_sockets {
            // Too few workers for one a node: keep a segment a node, which is what emulation is for.
            (0..all_sockets).map(|socket| (socket % groups.len(), 1)).collect()
        } else {
            groups.iter().map(|group| group.workers.len()).enumerate().collect()
        };
        let memory_nodes = with_memory().map(|node| nodes[node].id).collect();
        Self { groups, shares, homes, memory_nodes, emulated, pinning, placement, defers, helping }
    }

    /// The same groups and segments, with `staff(workers)` workers in each group. None is pinned to a core.
    #[cfg(feature = "external")]
    pub fn restaffed(&self, staff: impl Fn(usize) -> usize) -> Self {
        let mut layout = self.clone();
        let mut end = 0;
        for group in &mut layout.groups {
            group.workers = end..end + staff(group.workers.len());
            end = group.workers.end;
        }
        if layout.pinning == Pinning::Cores {
            layout.pinning = Pinning::Nodes;
        }
        layout
    }

    /// How to bind memory that `group` works on, if at all.
    pub fn policy(&self, group: usize) -> Option<Policy<'_>> {
        match (self.placement, &self.groups[group].memory_nodes[..]) {
            _ if self.defers || !self.is_real() => None,
            (Placement::Interleaved, _) => Some(Policy::Interleave(&self.memory_nodes)),
            (Placement::Local, &[node]) => Some(Policy::Prefer(node)),
            (Placement::Local, nodes) => Some(Policy::Interleave(nodes)),
            (Placement::None, _) => None,
        }
    }

    /// The group nearest to a node, which is given by the kernel's number.
    pub fn home_of(&self, node: usize) -> Option<usize> {
        self.homes.iter().find(|&&(id, _)| id == node).map(|&(_, group)| group)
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
        let layout = Layout::new(&topology, 8, Pinning::Nodes, None, true);
        let groups: Vec<_> =
            layout.groups.iter().map(|group| (group.node(), group.workers.clone())).collect();
        assert_eq!(groups, [(0, 0..4), (1, 4..6), (3, 6..8)]);
        assert_eq!(layout.groups[0].neighbours, [2, 1]);
        assert_eq!(layout.homes[2], (2, 1), "a node without CPUs belongs to the nearest group");
    }

    #[test]
    fn emulation_keeps_its_segments_with_few_workers() {
        let layout = Layout::new(&Topology::emulated(&[1; 8]).unwrap(), 2, Pinning::Nodes, None, true);
        assert_eq!((layout.workers(), layout.shares.len()), (2, 8));
    }

    /// Two sockets of two nodes with eight CPUs each.
    fn clustered() -> Topology {
        let distances = [10, 12, 21, 21, 12, 10, 21, 21, 21, 21, 10, 12, 21, 21, 12, 10];
        let mut topology = Topology::emulated(&[8; 4]).unwrap().with_distances(&distances).unwrap();
        topology.made_up = false;
        topology
    }

    fn plan(topology: &Topology, threads: usize) -> Vec<(Vec<usize>, usize)> {
        let layout = Layout::new(topology, threads, Pinning::Nodes, None, true);
        assert_eq!(layout.shares.len(), layout.groups.len());
        layout.groups.into_iter().map(|group| (group.memory_nodes, group.workers.len())).collect()
    }

    #[test]
    fn a_socket_is_one_group_and_few_workers_pack() {
        assert_eq!(plan(&clustered(), 32), [(vec![0, 1], 16), (vec![2, 3], 16)]);
        assert_eq!(plan(&clustered(), 18), [(vec![0, 1], 9), (vec![2, 3], 9)]);
        assert_eq!(plan(&clustered(), 16), [(vec![0, 1], 16)]);
        assert_eq!(plan(&clustered(), 2), [(vec![0, 1], 2)]);
    }

    #[test]
    fn an_inherited_policy_is_honoured() {
        let outcome = |inherited, chosen| {
            let mut topology = clustered();
            topology.inherited = inherited;
            let layout = Layout::new(&topology, 32, Pinning::Nodes, chosen, true);
            (layout.groups.len(), layout.defers)
        };
        assert_eq!(outcome(Inherited::Nothing, None), (2, false));
        assert_eq!(outcome(Inherited::Interleave, None), (1, true));
        assert_eq!(outcome(Inherited::Interleave, Some(Placement::Local)), (2, false));
        assert_eq!(outcome(Inherited::Bind(vec![0]), Some(Placement::Local)), (2, true));
        assert_eq!(outcome(Inherited::Other, None), (2, true));
    }

    #[test]
    fn spare_workers_start_from_different_nodes() {
        assert_eq!(deal(2, &[4; 4], 0), [1, 1, 0, 0]);
        assert_eq!(deal(2, &[4; 4], 6), [0, 0, 1, 1]);
    }
}
