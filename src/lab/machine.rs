//! What the runtime sees of a machine, and what it would do on it.

use serde::Serialize;

use crate::{Error, Placement, Refused, Result, Runtime, Topology};

/// What each group reads from each node to measure the bandwidth: far more than a cache holds.
const BANDWIDTH_BYTES: usize = 512 << 20;

#[derive(Serialize)]
struct GroupPlan {
    /// The first of `nodes`.
    node: usize,
    /// The nodes whose processors the group uses.
    nodes: Vec<usize>,
    /// The nodes that supply the group's memory.
    memory_nodes: Vec<usize>,
    workers: usize,
    cpus: Vec<usize>,
    /// The first of `memory_nodes`.
    memory_node: usize,
    /// The nodes whose tasks the group may take, nearest first.
    helps: Vec<usize>,
}

/// The fields' names, here and in [`GroupPlan`], are the keys of `topology --json`.
#[derive(Serialize)]
pub(crate) struct MachineSurvey {
    #[serde(flatten)]
    topology: Topology,
    usable_cpus: usize,
    simd: &'static str,
    /// `None` where it is not tried: on an emulated topology, or in a portable build.
    binding_works: Option<bool>,
    pinning_works: Option<bool>,
    refused: Refused,
    placement: Placement,
    /// Why the plan is as it is.
    reasons: Vec<String>,
    plan: Vec<GroupPlan>,
    /// The runs that the final merge gets from an input that numasort loads; 1 means no merge.
    runs: usize,
    /// In GB/s: a row for each reading group of the plan, a column for each group's memory.
    bandwidth: Option<Vec<Vec<f64>>>,
}

/// Describes the plan of `runtime`. Pinning, binding and bandwidth are tried with `probe`, which is like `runtime`, but
/// on a real machine has at least two workers, and lets no group help another.
pub(crate) fn survey(runtime: &Runtime, probe: &Runtime, measure_bandwidth: bool) -> Result<MachineSurvey> {
    let layout = runtime.layout();
    if measure_bandwidth && layout.emulated {
        return Err(Error::Config("bandwidth can be measured only on the real machine".into()));
    }
    let call = probe.call(true)?;
    for group in 0..call.layout.groups.len() {
        let buffer = call.scratch::<u8>(crate::tuning::MAPPED_BYTES, group)?;
        call.locate(1, &|_| Some(buffer.as_ptr().addr()));
    }
    let refused = call.finish().refused;
    let plan = layout.groups.iter().map(|group| GroupPlan {
        node: group.node(),
        nodes: group.nodes.clone(),
        memory_nodes: group.memory_nodes.clone(),
        workers: group.workers.len(),
        cpus: group.cpus.clone(),
        memory_node: group.memory_nodes[0],
        helps: group.neighbours.iter().map(|&other| layout.groups[other].node()).collect(),
    });
    Ok(MachineSurvey {
        topology: runtime.topology().clone(),
        usable_cpus: runtime.topology().usable_cpus(),
        simd: runtime.settings.backend.name(),
        binding_works: layout.is_real().then_some(refused.binding.is_none()),
        pinning_works: layout.is_real().then_some(refused.pinning.is_none()),
        refused,
        placement: layout.placement,
        reasons: reasons(runtime),
        plan: plan.collect(),
        runs: layout.shares.len(),
        bandwidth: measure_bandwidth.then(|| bandwidth(probe)).transpose()?,
    })
}

fn reasons(runtime: &Runtime) -> Vec<String> {
    let layout = runtime.layout();
    let mut reasons = Vec::new();
    if layout.defers {
        reasons.push("the process has a memory policy of its own, which places all pages".into());
    }
    if layout.placement == Placement::None {
        reasons.push(
            "placement is off: no page is bound or looked up, and each lands where it is first used".into(),
        );
    }
    if layout.placement == Placement::Interleaved {
        reasons
            .push("memory is interleaved, so no node is nearer to it, and all workers form one group".into());
    } else {
        for group in layout.groups.iter().filter(|group| group.nodes.len() > 1) {
            reasons.push(format!(
                "nodes {} are near enough to share a socket, so they form one group",
                list(&group.nodes)
            ));
        }
    }
    let staffed = |id| layout.groups.iter().any(|group| group.nodes.contains(&id));
    let usable = runtime.topology().nodes().iter().filter(|node| !node.allowed_cpus.is_empty());
    let unused: Vec<usize> = usable.map(|node| node.id).filter(|&id| !staffed(id)).collect();
    if !unused.is_empty() {
        reasons.push(format!(
            "{} workers need no more nodes than these, so nodes {} get none",
            runtime.threads(),
            list(&unused)
        ));
    }
    if layout.shares.len() > 1 {
        let keys = runtime.settings.tuning.node_keys * layout.shares.len();
        reasons.push(format!("an input of fewer than {keys} keys stays on one node, with no merge"));
    }
    reasons
}

/// See [`MachineSurvey::bandwidth`]. Each figure is the best of three readings.
fn bandwidth(runtime: &Runtime) -> Result<Vec<Vec<f64>>> {
    let call = runtime.call(true)?;
    let groups = &runtime.layout().groups;
    let mut rows = vec![Vec::new(); groups.len()];
    for (holder, group) in groups.iter().enumerate() {
        let memory = runtime
            .topology()
            .nodes()
            .iter()
            .find(|node| node.id == group.memory_nodes[0])
            .map_or(0, |node| node.memory as usize);
        let bytes = if memory == 0 { BANDWIDTH_BYTES } else { BANDWIDTH_BYTES.min(memory / 8) };
        let mut words = call.scratch::<u64>(bytes / 8, holder)?;
        call.map("fill", 0, words.chunks_mut(1 << 18).map(|chunk| (holder, chunk)), |_, chunk| {
            chunk.fill(1);
            Ok(())
        })?;
        for (reader, row) in rows.iter_mut().enumerate() {
            let read = || {
                call.map("read", 0, words.chunks(1 << 18).map(|chunk| (reader, chunk)), |_, chunk| {
                    Ok(std::hint::black_box(chunk.iter().sum::<u64>()))
                })
            };
            let mut best = f64::MAX;
            for _ in 0..3 {
                let (time, sums) = super::results::seconds(read);
                best = sums.map(|_| best.min(time))?;
            }
            row.push(bytes as f64 / best / 1e9);
        }
    }
    Ok(rows)
}

/// Numbers in the kernel's list format, such as `0-3,8`.
fn list(numbers: &[usize]) -> String {
    let interval = |run: &[usize]| {
        if let [first, .., last] = run { format!("{first}-{last}") } else { run[0].to_string() }
    };
    if numbers.is_empty() {
        "none".into()
    } else {
        numbers.chunk_by(|a, b| a + 1 == *b).map(interval).collect::<Vec<_>>().join(",")
    }
}

impl MachineSurvey {
    pub fn text(&self) -> String {
        let mut text = String::new();
        let mut line = |line: String| text += &(line + "\n");
        self.tell_machine(&mut line);
        self.tell_refusals(&mut line);
        self.tell_plan(&mut line);
        self.tell_bandwidth(&mut line);
        text
    }

    fn tell_machine(&self, mut line: impl FnMut(String)) {
        line(format!(
            "{} machine, {} usable CPUs, {} code",
            if self.topology.is_emulated() { "emulated" } else { "real" },
            self.usable_cpus,
            self.simd
        ));
        line(format!(
            "cgroup CPU quota: {}",
            self.topology.cpu_quota().map_or("none".into(), |quota| quota.to_string())
        ));
        for node in self.topology.nodes() {
            let memory = format!(
                "{} MiB of memory ({})",
                node.memory >> 20,
                if node.memory_allowed { "allowed" } else { "not allowed" }
            );
            line(format!(
                "node {}: CPUs {} (allowed: {}), {memory}, distances {:?}",
                node.id,
                list(&node.cpus),
                list(&node.allowed_cpus),
                node.distances
            ));
        }
    }

    fn tell_refusals(&self, mut line: impl FnMut(String)) {
        for (what, refusal) in [
            ("pinning", &self.refused.pinning),
            ("binding", &self.refused.binding),
            ("page queries", &self.refused.page_query),
        ] {
            let works = if self.binding_works.is_some() { "works" } else { "not tried" };
            line(format!(
                "{what}: {}",
                refusal.as_ref().map_or(works.into(), |cause| format!("refused: {cause}"))
            ));
        }
    }

    fn tell_plan(&self, mut line: impl FnMut(String)) {
        line(format!(
            "plan: {}",
            if self.runs == 1 {
                "one segment, no merge".into()
            } else {
                format!("{0} segments, then a {0}-way merge", self.runs)
            }
        ));
        for GroupPlan { nodes, workers, cpus, memory_nodes, helps, .. } in &self.plan {
            line(format!(
                "  node {}: {workers} workers on CPUs {}, memory from node {}, helps {helps:?}",
                list(nodes),
                list(cpus),
                list(memory_nodes)
            ));
        }
        self.reasons.iter().for_each(|reason| line(format!("  note: {reason}")));
    }

    fn tell_bandwidth(&self, mut line: impl FnMut(String)) {
        for (group, row) in self.plan.iter().zip(self.bandwidth.iter().flatten()) {
            let speeds: Vec<_> = self
                .plan
                .iter()
                .zip(row)
                .map(|(holder, speed)| format!("{speed:.1} GB/s from node {}", holder.memory_node))
                .collect();
            line(format!("node {} reads {}", group.node, speeds.join(", ")));
        }
    }
}
