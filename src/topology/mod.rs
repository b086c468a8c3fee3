//! NUMA nodes, their CPUs and distances, and how much of them this process may use.

mod cgroup;
#[cfg(feature = "hwloc")]
mod hwloc;
mod kernel;

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::LazyLock;

use crate::os::{self, Inherited};
use crate::tuning::Caches;
use crate::{Error, Result};

/// The most nodes that a topology may have. It is also the Linux limit.
const MAX_NODES: usize = 1024;
/// The most CPUs that an emulated topology may have, and the most workers of a runtime.
pub(crate) const MAX_THREADS: usize = 8192;

/// Distances in the units of the ACPI table, for machines that report none.
const LOCAL: u32 = 10;
const REMOTE: u32 = 20;

/// One NUMA node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Node {
    /// The kernel's number for the node.
    pub id: usize,
    /// All its CPUs, by the kernel's numbers.
    pub cpus: Vec<usize>,
    /// Those that this process may use.
    pub allowed_cpus: Vec<usize>,
    /// Its memory in bytes, or 0 if it has none or the amount is unknown.
    pub memory: u64,
    /// Whether this process may allocate here.
    pub memory_allowed: bool,
    /// The distance to each node, in the order of [`Topology::nodes`]. Local is usually 10.
    pub distances: Vec<u32>,
}

impl Node {
    /// Node `index` of `count` equally distant ones, all of it allowed.
    fn uniform(index: usize, count: usize, cpus: Vec<usize>) -> Self {
        let distances = (0..count).map(|other| if other == index { LOCAL } else { REMOTE }).collect();
        Self { id: index, allowed_cpus: cpus.clone(), cpus, memory: 0, memory_allowed: true, distances }
    }
}

/// The shape of a machine, real or emulated.
///
/// On an emulated topology the runtime makes the same thread groups, segments and merges as on a
/// real one, but pins no thread and binds no page. Nodes that are given as numbers of CPUs each get a
/// segment, however few the workers.
///
/// ```
/// use numasort::{Runtime, Topology};
///
/// let runtime = Runtime::builder().topology(Topology::emulated(&[2, 1, 1])?).build()?;
/// assert_eq!(runtime.threads(), 4);
/// # Ok::<(), numasort::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
pub struct Topology {
    nodes: Vec<Node>,
    cpu_quota: Option<f64>,
    emulated: bool,
    /// Its nodes are mere numbers of CPUs, and describe no machine. They exist to be used.
    #[cfg_attr(feature = "cli", serde(skip))]
    pub(crate) made_up: bool,
    #[cfg_attr(feature = "cli", serde(skip))]
    pub(crate) inherited: Inherited,
}

impl Topology {
    /// This machine, as far as this process may use it.
    ///
    /// It comes from hwloc with the `hwloc` feature, and otherwise from the kernel.
    ///
    /// # Errors
    /// If the system's description of the machine cannot be read.
    pub fn detect() -> Result<Self> {
        // hwloc aborts the process if the kernel's node folder is there but empty.
        #[cfg(feature = "hwloc")]
        if os::NUMA && !kernel::detect().is_empty() {
            return Ok(Self::real(hwloc::detect()?));
        }
        Ok(Self::from_kernel())
    }

    /// This machine as the kernel describes it, or as one node where the kernel does not.
    pub fn from_kernel() -> Self {
        Self::real(if os::NUMA { kernel::detect() } else { Vec::new() })
    }

    /// Emulates the machine whose `/sys/devices/system/node` was copied to `folder`.
    ///
    /// # Errors
    /// If the folder cannot be read, or does not describe nodes.
    pub fn from_sysfs(folder: impl AsRef<Path>) -> Result<Self> {
        Self::checked_emulation(kernel::read_nodes(folder.as_ref())?)
    }

    /// Emulates equally distant nodes with the given numbers of CPUs. A node may have none.
    ///
    /// # Errors
    /// If there is no CPU, or more than 1,024 nodes or 8,192 CPUs.
    pub fn emulated(cpus_per_node: &[usize]) -> Result<Self> {
        check_size(cpus_per_node.len(), cpus_per_node.iter().fold(0, |sum, &cpus| cpus.saturating_add(sum)))?;
        let mut numbers = 0..;
        let node =
            |(index, &cpus)| Node::uniform(index, cpus_per_node.len(), numbers.by_ref().take(cpus).collect());
        let nodes = cpus_per_node.iter().enumerate().map(node).collect();
        Ok(Self { made_up: true, ..Self::checked_emulation(nodes)? })
    }

    /// Emulates `nodes` nodes that share this machine's usable CPUs, with at least one each.
    ///
    /// # Errors
    /// If `nodes` is not from 1 to 1,024.
    pub fn emulated_nodes(nodes: usize) -> Result<Self> {
        check_size(nodes, nodes)?;
        let cpus = Self::from_kernel().usable_cpus().max(nodes);
        Self::emulated(
            &(0..nodes).map(|node| cpus / nodes + usize::from(node < cpus % nodes)).collect::<Vec<_>>(),
        )
    }

    /// Replaces the distances with a matrix, row by row.
    ///
    /// # Errors
    /// If the matrix does not have an entry for each pair of nodes.
    pub fn with_distances(mut self, matrix: &[u32]) -> Result<Self> {
        let count = self.nodes.len();
        if matrix.len() != count * count {
            return Err(Error::Config(format!(
                "{count} nodes need {} distances, not {}",
                count * count,
                matrix.len()
            )));
        }
        for (node, row) in self.nodes.iter_mut().zip(matrix.chunks(count)) {
            node.distances = row.to_vec();
        }
        Ok(self)
    }

    /// The nodes, in the order of their numbers.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// How many CPUs' worth of time the process's cgroups allow, if they set a quota.
    pub fn cpu_quota(&self) -> Option<f64> {
        self.cpu_quota
    }

    /// The allowed CPUs, capped by the quota: the default number of workers.
    pub fn usable_cpus(&self) -> usize {
        let allowed: usize = self.nodes.iter().map(|node| node.allowed_cpus.len()).sum();
        self.cpu_quota.map_or(allowed, |quota| allowed.min(quota.ceil() as usize)).clamp(1, MAX_THREADS)
    }

    /// Whether this describes some other machine than the one that runs the sort.
    pub fn is_emulated(&self) -> bool {
        self.emulated
    }

    /// How many workers a node with `cpus` CPUs takes before two of them share a core.
    pub(crate) fn cores(&self, cpus: usize) -> usize {
        if !self.emulated && kernel::cores_are_shared() { cpus.div_ceil(2) } else { cpus }
    }

    fn checked_emulation(nodes: Vec<Node>) -> Result<Self> {
        check_size(nodes.len(), nodes.iter().map(|node| node.allowed_cpus.len()).sum())?;
        Ok(Self { nodes, cpu_quota: None, emulated: true, made_up: false, inherited: Inherited::Nothing })
    }

    /// Narrows discovered nodes to the process's affinity, memory policy and quota.
    fn real(mut nodes: Vec<Node>) -> Self {
        let allowed = os::allowed_cpus();
        let inherited = os::inherited_policy();
        for node in &mut nodes {
            node.allowed_cpus.retain(|cpu| allowed.as_ref().is_none_or(|allowed| allowed.contains(cpu)));
            if let Inherited::Bind(bound) = &inherited {
                node.memory_allowed &= bound.contains(&node.id);
            }
        }
        if nodes.iter().all(|node| node.allowed_cpus.is_empty()) {
            let count = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
            nodes = vec![Node::uniform(0, 1, allowed.unwrap_or_else(|| (0..count()).collect()))];
        }
        Self {
            nodes,
            cpu_quota: cgroup::cpu_quota(Path::new("/")),
            emulated: false,
            made_up: false,
            inherited,
        }
    }
}

/// The caches of the machine that runs the sort, whatever topology is emulated.
pub(crate) fn caches() -> Caches {
    static FOUND: LazyLock<Option<Caches>> = LazyLock::new(|| {
        let cpu = *os::allowed_cpus()?.first()?;
        kernel::caches(Path::new(&format!("/sys/devices/system/cpu/cpu{cpu}")))
    });
    FOUND.unwrap_or(Caches::USUAL)
}

/// The bytes that the process can still take, if its cgroups, or the nodes that it is confined to, set a
/// limit.
pub(crate) fn memory_left() -> Option<u64> {
    least_left(false)
}

/// The same, or else what the nodes have free, if the system says.
pub(crate) fn memory_free() -> Option<u64> {
    least_left(true)
}

/// The least that the cgroups and the allowed nodes have left. Without `always_nodes`, those count only if they are not
/// all.
fn least_left(always_nodes: bool) -> Option<u64> {
    let machine = Topology::from_kernel();
    let (allowed, barred): (Vec<_>, Vec<_>) =
        machine.nodes.iter().filter(|node| node.memory > 0).partition(|node| node.memory_allowed);
    let nodes_count = !allowed.is_empty() && (always_nodes || !barred.is_empty());
    let on_nodes =
        nodes_count.then(|| allowed.iter().map(|node| kernel::memory_left(node.id)).sum()).flatten();
    [cgroup::memory_left(Path::new("/")), on_nodes].into_iter().flatten().min()
}

fn check_size(nodes: usize, cpus: usize) -> Result<()> {
    if !(1..=MAX_NODES).contains(&nodes) {
        return Err(Error::Config(format!("a topology has 1 to {MAX_NODES} nodes, not {nodes}")));
    }
    if !(1..=MAX_THREADS).contains(&cpus) {
        return Err(Error::Config(format!("an emulated topology has 1 to {MAX_THREADS} CPUs, not {cpus}")));
    }
    Ok(())
}
