//! Nodes from hwloc.

use std::fmt::Display;
use std::path::Path;

use hwlocality::object::TopologyObject;
use hwlocality::object::attributes::ObjectAttributes;
use hwlocality::object::distance::DistancesKind;
use hwlocality::object::types::ObjectType;
use hwlocality::topology::builder::{BuildFlags, TopologyBuilder};

use super::{Node, Topology};
use crate::{Error, Result};

impl Topology {
    /// Emulates the machine in an XML file from `lstopo`. Needs the `hwloc` feature.
    ///
    /// # Errors
    /// If hwloc cannot read the file.
    pub fn from_hwloc_xml(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let xml = std::fs::read_to_string(path).map_err(Error::file("read", path))?;
        let nodes = TopologyBuilder::new().from_xml(&xml).map_err(failed).and_then(read);
        Self::checked_emulation(
            nodes.map_err(|_| failed(format_args!("{} is not hwloc XML", path.display())))?,
        )
    }

    /// Emulates a description such as `"numa:4 core:8 pu:2"`. Needs the `hwloc` feature.
    ///
    /// # Errors
    /// If hwloc does not understand the description.
    pub fn from_hwloc_synthetic(description: &str) -> Result<Self> {
        let invalid = |_| failed(format_args!("{description:?} is not a synthetic hwloc description"));
        Self::checked_emulation(read(TopologyBuilder::new().from_synthetic(description).map_err(invalid)?)?)
    }
}

fn failed(cause: impl Display) -> Error {
    Error::Topology(cause.to_string())
}

pub(super) fn detect() -> Result<Vec<Node>> {
    // hwloc's x86 back end identifies each CPU by moving its thread there, so it gets its own.
    let discover = || read(TopologyBuilder::new());
    let thread = std::thread::Builder::new().spawn(discover).map_err(Error::Thread)?;
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn read(builder: TopologyBuilder) -> Result<Vec<Node>> {
    let machine =
        builder.with_flags(BuildFlags::INCLUDE_DISALLOWED).map_err(failed)?.build().map_err(failed)?;
    let mut objects: Vec<&TopologyObject> = machine.objects_with_type(ObjectType::NUMANode).collect();
    objects.sort_by_key(|object| object.os_index());
    let latencies = machine
        .distances_with_type(Some(DistancesKind::MEANS_LATENCY), ObjectType::NUMANode)
        .map_err(failed)?;

    // hwloc gives a node without CPUs those of the place it hangs from. The kernel gives each CPU
    // one node: here, the one with the fewest CPUs, and of those the first.
    let local_cpus = |object: &TopologyObject| -> Vec<usize> {
        object.cpuset().map_or_else(Vec::new, |cpus| cpus.iter_set().map(usize::from).collect())
    };
    let mut cpus: Vec<Vec<usize>> = objects.iter().map(|object| local_cpus(object)).collect();
    let mut narrowest_first: Vec<_> = cpus.iter_mut().collect();
    narrowest_first.sort_by_key(|cpus| cpus.len());
    let mut taken = std::collections::HashSet::new();
    narrowest_first.into_iter().for_each(|cpus| cpus.retain(|&cpu| taken.insert(cpu)));

    let node = |(index, (&object, cpus)): (usize, (&&TopologyObject, Vec<usize>))| {
        let mut node = Node::uniform(index, objects.len(), cpus);
        node.id = object.os_index().unwrap_or(index);
        node.allowed_cpus.retain(|&cpu| machine.allowed_cpuset().is_set(cpu));
        if let Some(ObjectAttributes::NUMANode(attributes)) = object.attributes() {
            node.memory = attributes.local_memory().map_or(0, u64::from);
        }
        node.memory_allowed = node.memory > 0 && machine.allowed_nodeset().is_set(node.id);
        for (distance, &other) in node.distances.iter_mut().zip(&objects) {
            if let Some((there, _)) =
                latencies.first().and_then(|matrix| matrix.object_pair_distance((object, other)))
            {
                *distance = u32::try_from(there).unwrap_or(u32::MAX);
            }
        }
        node
    };
    Ok(objects.iter().zip(cpus).enumerate().map(node).collect())
}
