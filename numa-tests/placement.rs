//! Checks NUMA placement by asking the kernel. `numa-tests/run` runs it in each guest, or natively.
//!
//! The whole process interleaves its memory, so a page is on the intended node only if numasort
//! was told to put it there, and did. Each check must pass with placement on, and fail with it off. That control runs
//! in small pages: a buffer of one huge page lies wholly on one node, by chance the right one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use numasort::{Algorithm, Builder, Pinning, Placement, Runtime, Topology};

const PAGE: usize = 4096;
const LINE: usize = 24;
/// Enough that each node's buffers are mapped and placed.
const LINES_PER_NODE: usize = 70_000;

type Check = Result<(), String>;

fn ensure(holds: bool, what: impl FnOnce() -> String) -> Check {
    if holds { Ok(()) } else { Err(what()) }
}

fn list(text: &str) -> Vec<usize> {
    let stretch = |item: &str| {
        item.split_once('-').unwrap_or((item, item)).0.parse().unwrap()
            ..=item.rsplit('-').next().unwrap().parse().unwrap()
    };
    text.trim().split(',').filter(|item| !item.is_empty()).flat_map(stretch).collect()
}

fn status_list(task: &str, field: &str) -> Vec<usize> {
    list(
        fs::read_to_string(format!("/proc/{task}/status"))
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap(),
    )
}

/// What the kernel says, read without numasort's help.
struct Machine {
    /// The nodes with allowed CPUs.
    cpus: BTreeMap<usize, Vec<usize>>,
    /// The nodes with allowed memory.
    memory: Vec<usize>,
}

impl Machine {
    fn read() -> Self {
        let allowed = status_list("self", "Cpus_allowed_list:");
        let online = list(&sysfs("online"));
        let usable = |&node| {
            (
                node,
                list(&sysfs(&format!("node{node}/cpulist")))
                    .into_iter()
                    .filter(|cpu| allowed.contains(cpu))
                    .collect::<Vec<_>>(),
            )
        };
        Self {
            cpus: online.iter().map(usable).filter(|(_, cpus)| !cpus.is_empty()).collect(),
            memory: status_list("self", "Mems_allowed_list:"),
        }
    }

    /// The nodes that have both CPUs and memory.
    fn holders(&self) -> Vec<usize> {
        self.cpus.keys().copied().filter(|node| self.memory.contains(node)).collect()
    }

    /// The nodes with memory that are nearest to `node`.
    fn memory_for(&self, node: usize) -> Vec<usize> {
        let row: Vec<usize> = sysfs(&format!("node{node}/distance"))
            .split_whitespace()
            .map(|word| word.parse().unwrap())
            .collect();
        let distances: BTreeMap<usize, usize> = list(&sysfs("online")).into_iter().zip(row).collect();
        let least = self.memory.iter().map(|node| distances[node]).min();
        self.memory.iter().copied().filter(|node| Some(distances[node]) == least).collect()
    }
}

fn sysfs(name: &str) -> String {
    fs::read_to_string(format!("/sys/devices/system/node/{name}")).unwrap()
}

fn node_mask(nodes: &[usize]) -> [u64; 17] {
    nodes.iter().fold([0; 17], |mut mask, node| {
        mask[node / 64] |= 1 << (node % 64);
        mask
    })
}

/// The node of each page that is present.
fn pages(addresses: Range<usize>) -> Vec<usize> {
    let starts: Vec<usize> = (addresses.start.next_multiple_of(PAGE)..addresses.end).step_by(PAGE).collect();
    let mut nodes = vec![-1i32; starts.len()];
    // SAFETY: both arrays have the stated length, and without targets nothing moves.
    assert_eq!(
        unsafe {
            libc::syscall(
                libc::SYS_move_pages,
                0,
                starts.len(),
                starts.as_ptr(),
                0usize,
                nodes.as_mut_ptr(),
                0,
            )
        },
        0
    );
    nodes.into_iter().filter_map(|node| node.try_into().ok()).collect()
}

fn mostly_on(pages: &[usize], nodes: &[usize], what: &str) -> Check {
    let there = pages.iter().filter(|node| nodes.contains(node)).count();
    ensure(100 * there >= 95 * pages.len(), || {
        format!("{there} of the {} pages of {what} are on {nodes:?}", pages.len())
    })
}

fn current_cpu() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::sched_getcpu() as usize }
}

fn fill_lines(text: &mut [u8]) {
    let mut state = 1u64;
    for line in text.chunks_mut(LINE) {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        line.fill(b'.');
        line.iter_mut()
            .zip(state.to_be_bytes())
            .take(4)
            .for_each(|(byte, random)| *byte = b'0' + random % 64);
        line[line.len() - 1] = b'\n';
    }
}

fn assert_sorted(sorted: &[&[u8]], input: &[&[u8]]) {
    let sum = |keys: &[&[u8]]| {
        keys.iter().fold(0usize, |sum, key| sum.wrapping_add(key.as_ptr().addr().wrapping_pow(3)))
    };
    assert!(
        sorted.is_sorted_by_key(|key| (*key, key.as_ptr())) && sum(sorted) == sum(input),
        "the output is wrong"
    );
}

/// Settings that override the process's policy.
fn local() -> Builder {
    Runtime::builder().placement(Placement::Local)
}

/// Loads and sorts a file. Returns the checks of its segments and of the scratch buffers.
fn loaded_file(machine: &Machine, builder: Builder) -> [Check; 2] {
    let (runtime, buffers) = watched(builder);
    let cpus: usize = machine.cpus.values().map(Vec::len).sum();
    let mut bytes =
        vec![0; LINE * LINES_PER_NODE * cpus / machine.cpus.values().map(Vec::len).min().unwrap()];
    fill_lines(&mut bytes);
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, &bytes).unwrap();
    let text = runtime.load(&file).unwrap();
    let input = runtime.lines(&text).unwrap();
    let mut sorted = input.clone();
    let stats = runtime.sort(&mut sorted).unwrap();
    assert!(*text == *bytes && stats.refused == Default::default(), "{:?}", stats.refused);
    assert_sorted(&sorted, &input);

    let mut start = text.as_ptr().addr();
    let segments = machine.cpus.iter().try_for_each(|(&node, own)| {
        let len = text.len() * own.len() / cpus;
        start += len;
        mostly_on(&pages(start - len..start), &machine.memory_for(node), "a segment")
    });
    let buffers = buffers.lock().unwrap();
    assert!(
        buffers.iter().filter(|(_, pages)| pages.len() > 100).count() >= stats.segments.len().min(2) - 1,
        "too few buffers were seen"
    );
    assert!(buffers.iter().any(|(_, pages)| !pages.is_empty()), "no page of scratch was seen");
    [segments, buffers.iter().try_for_each(|(node, pages)| mostly_on(pages, &[*node], "a scratch buffer"))]
}

/// Fresh memory: `part` bytes on each of `holders`.
fn bound_parts(part: usize, holders: &[usize]) -> &'static mut [u8] {
    // SAFETY: a fresh private mapping, never unmapped; each mask has the stated bits.
    unsafe {
        let start = libc::mmap(
            std::ptr::null_mut(),
            part * holders.len(),
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            -1,
            0,
        );
        for (index, &node) in holders.iter().enumerate() {
            assert_eq!(
                libc::syscall(
                    libc::SYS_mbind,
                    start.byte_add(index * part),
                    part,
                    libc::MPOL_BIND,
                    node_mask(&[node]).as_ptr(),
                    1025usize,
                    0
                ),
                0
            );
        }
        std::slice::from_raw_parts_mut(start.cast::<u8>(), part * holders.len())
    }
}

/// Sorts keys on two nodes, whose slices lie on `slices_on`. Returns whether the blocks went to
/// scratch memory, where they must be moved, and not over the slices.
fn moves_blocks(keys_on: [usize; 2], slices_on: [usize; 2]) -> bool {
    const KEYS: usize = 33 * PAGE;
    let text = bound_parts(KEYS * LINE, &keys_on);
    fill_lines(text);
    let input: Vec<&[u8]> = text.chunks(LINE).collect();
    let sorted = bound_parts(size_of_val(&input[..KEYS]), &slices_on).as_mut_ptr().cast::<&[u8]>();
    // SAFETY: the mapping is aligned, and has room for all slices.
    let sorted = unsafe {
        sorted.copy_from_nonoverlapping(input.as_ptr(), input.len());
        std::slice::from_raw_parts_mut(sorted, input.len())
    };
    let stats = local().build().unwrap().sort(sorted).unwrap();
    assert_sorted(sorted, &input);
    stats.phases.iter().any(|&(name, _)| name == "relocate")
}

/// The nodes for a test's own data: in reverse order, and with the last node twice.
fn unusual_order(machine: &Machine) -> Vec<usize> {
    let mut holders = machine.holders();
    holders.reverse();
    holders.push(holders[0]);
    holders
}

/// The node that this thread is named after, if it is a worker.
fn worker_node() -> Option<usize> {
    std::thread::current().name()?.strip_prefix("numasort-n")?.parse().ok()
}

/// The reads of keys by workers: those from their own node, and those from another.
#[derive(Default)]
struct Reads([AtomicUsize; 2]);

impl Reads {
    fn note(&self, machine: &Machine, holder: usize) {
        self.0[usize::from(!machine.cpus[&holder].contains(&current_cpu()))].fetch_add(1, Relaxed);
    }

    fn check(self, least: usize, local_percent: usize) -> Check {
        let [local, remote] = self.0.map(AtomicUsize::into_inner);
        assert!(local + remote >= least, "the workers were not seen");
        ensure(100 * local >= local_percent * (local + remote), || {
            format!("{remote} of {} key reads were remote", local + remote)
        })
    }
}

/// Sorts data that the test has placed.
/// Returns the checks of where workers ran, and of who sorted what.
fn placed_data(machine: &Machine, builder: Builder) -> [Check; 2] {
    let holders = unusual_order(machine);
    // Enough keys for each node that the sort does not stay on one.
    let part = LINE * PAGE * 9;
    let text = bound_parts(part, &holders);
    fill_lines(text);
    let input: Vec<&[u8]> = text.chunks(LINE).collect();
    let held_by = pages(text.as_ptr().addr()..text.as_ptr().addr() + text.len());
    let reads = Reads::default();
    let ran_on = Mutex::new(BTreeSet::new());
    let runtime = builder.algorithm(Algorithm::Ps5).helping(false).build().unwrap();
    let mut sorted = input.clone();
    let sort = runtime.sort_by_key(&mut sorted, |key| {
        let offset = key.as_ptr().addr() - text.as_ptr().addr();
        if offset.is_multiple_of(16 * LINE)
            && let Some(node) = worker_node()
        {
            ran_on.lock().unwrap().insert((node, current_cpu()));
            reads.note(machine, held_by[offset / PAGE]);
        }
        key
    });
    sort.unwrap();
    assert_sorted(&sorted, &input);

    // Where the workers were seen, and where the kernel would let them run.
    let mut places = ran_on.into_inner().unwrap();
    for task in fs::read_dir("/proc/self/task")
        .unwrap()
        .map(|task| format!("self/task/{}", task.unwrap().file_name().display()))
    {
        if let Some(node) = fs::read_to_string(format!("/proc/{task}/comm"))
            .unwrap_or_default()
            .trim()
            .strip_prefix("numasort-n")
        {
            places.extend(
                status_list(&task, "Cpus_allowed_list:").into_iter().map(|cpu| (node.parse().unwrap(), cpu)),
            );
        }
    }
    [
        ensure(places.iter().all(|(node, cpu)| machine.cpus[node].contains(cpu)), || {
            format!("workers of (node, CPU): {places:?}")
        }),
        // The merge reads a few remote keys.
        reads.check(input.len() / 16, 95),
    ]
}

/// Sorts numbers that the test has placed as in [`placed_data`]. Each key must be read by the node that holds it,
/// both before its block moves and after.
fn placed_numbers(machine: &Machine, builder: Builder) -> Check {
    let holders = unusual_order(machine);
    let bytes = bound_parts(256 * PAGE, &holders);
    for (index, number) in (1u64..).zip(bytes.as_chunks_mut().0) {
        *number = index.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    }
    let start = bytes.as_ptr().addr();
    let held_by = pages(addresses(bytes));
    let numbers = bytes.as_chunks_mut::<8>().0;
    let mut expected = numbers.to_vec();
    expected.sort_unstable();
    let reads = Reads::default();
    let sort = builder.helping(false).build().unwrap().sort_by_number(numbers, |number| {
        let offset = number.as_ptr().addr() - start;
        if offset.is_multiple_of(128) && worker_node().is_some() {
            reads.note(machine, held_by[offset / PAGE]);
        }
        u64::from_be_bytes(*number)
    });
    sort.unwrap();
    assert!(*numbers == *expected, "the output is wrong");
    // A bucket at the border of two nodes is read by one of them.
    reads.check(numbers.len() / 16, 85)
}

/// Loads a file whose share for `small` is more than that node has.
fn small_node(machine: &Machine, small: usize) {
    let kibibytes: usize =
        sysfs(&format!("node{small}/meminfo")).split_whitespace().nth(3).unwrap().parse().unwrap();
    let share = kibibytes * 1024 * 5 / 4;
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((share * machine.cpus.len()) as u64).unwrap();
    let runtime = Runtime::new().unwrap();
    let text = runtime.load(&file).unwrap();
    let start = text.as_ptr().addr() + share * machine.cpus.keys().position(|&node| node == small).unwrap();
    let found = pages(start..start + share);
    let there = found.iter().filter(|&&node| node == small).count();
    assert!(
        there > found.len() / 5 && there < found.len(),
        "{there} of {} pages are on the small node",
        found.len()
    );
    let mut keys: Vec<&[u8]> = text.chunks(2000).enumerate().map(|(index, key)| &key[..index % 11]).collect();
    let input = keys.clone();
    runtime.sort(&mut keys).unwrap();
    assert_sorted(&keys, &input);
    println!("ok: {there} of {} pages fitted the small node, and the rest spilled", found.len());
}

/// A file of `lines` lines.
fn file_of(lines: usize) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut bytes = vec![0; LINE * lines];
    fill_lines(&mut bytes);
    fs::write(&file, bytes).unwrap();
    file
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
}

/// Under `numactl --interleave` or `--membind`, no mapping gets a policy of its own.
fn inherited_policy() {
    let policies = || -> BTreeSet<String> {
        let maps = fs::read_to_string("/proc/self/numa_maps").unwrap();
        maps.lines().map(|line| line.split(' ').nth(1).unwrap().to_owned()).collect()
    };
    let before = policies();
    let runtime = Runtime::new().unwrap();
    let text = runtime.load(file_of(4 * LINES_PER_NODE)).unwrap();
    assert!(before.len() == 1 && !before.contains("default"), "{before:?}");
    assert_eq!(policies(), before);
    let segments = runtime.sort(&mut runtime.lines(&text).unwrap()).unwrap().segments;
    assert!(segments.len() == 1 || !before.first().unwrap().starts_with("interleave"), "{segments:?}");
    println!("ok: {before:?} is honoured");
}

/// Nodes 0 and 1 are near each other, and so are 2 and 3.
fn clusters() {
    let runtime = Runtime::new().unwrap();
    let file = file_of(8 * LINES_PER_NODE);
    let text = runtime.load(&file).unwrap();
    let (first, second) = text.split_at(text.len() / 2);
    for (half, nodes) in [(first, [0, 1]), (second, [2, 3])] {
        let found = pages(addresses(half));
        mostly_on(&found, &nodes, "a socket's segment").unwrap();
        assert!(nodes.iter().all(|node| found.contains(node)), "a socket's segment lies on one node");
    }
    assert_eq!(runtime.sort(&mut runtime.lines(&text).unwrap()).unwrap().segments.len(), 2);
    let few = Runtime::builder().threads(2).build().unwrap();
    assert_eq!(few.sort(&mut few.lines(&few.load(&file).unwrap()).unwrap()).unwrap().segments.len(), 1);
    println!("ok: a socket's nodes are one group, and two workers pack onto one socket");
}

/// Scratch memory that a sort has touched: the intended node of each buffer, and where its pages are.
type Seen = Arc<Mutex<Vec<(usize, Vec<usize>)>>>;

fn watched(builder: Builder) -> (Runtime, Seen) {
    let seen = Seen::default();
    let log = Arc::clone(&seen);
    (
        builder
            .inspect_scratch(move |addresses, node| log.lock().unwrap().push((node, pages(addresses))))
            .build()
            .unwrap(),
        seen,
    )
}

fn data_on_one_node(machine: &Machine, holder: usize) {
    let text = bound_parts(LINE * LINES_PER_NODE * machine.cpus.len(), &[holder]);
    fill_lines(text);
    let input: Vec<&[u8]> = text.chunks(LINE).collect();
    let (runtime, seen) = watched(local());
    let mut sorted = input.clone();
    assert_eq!(runtime.sort(&mut sorted).unwrap().segments, [(holder, input.len())]);
    assert_sorted(&sorted, &input);
    let scratch: Vec<usize> = seen.lock().unwrap().iter().flat_map(|(_, pages)| pages.clone()).collect();
    let there = scratch.iter().filter(|&&node| node == holder).count();
    assert!(5 * there < 3 * scratch.len(), "{there} of {} pages of scratch are with the data", scratch.len());
    println!("ok: {there} of {} pages of scratch are on the node that holds the data", scratch.len());
}

/// Threads of the host's, one on each CPU.
struct OnEachCpu(Vec<usize>);

impl numasort::HostThreads for OnEachCpu {
    fn broadcast(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
        let start = std::sync::Barrier::new(self.0.len());
        std::thread::scope(|scope| {
            for &id in &self.0 {
                let start = &start;
                scope.spawn(move || {
                    assert!(core_affinity::set_for_current(core_affinity::CoreId { id }));
                    start.wait();
                    work();
                });
            }
        });
    }
}

fn lent_threads(machine: &Machine) {
    let host = OnEachCpu(machine.cpus.values().flatten().copied().collect());
    let (runtime, seen) = watched(local().helping(false).host_threads(host));
    let text = runtime.load(file_of(LINES_PER_NODE * runtime.threads())).unwrap();
    let mut lines = runtime.lines(&text).unwrap();
    let segments = runtime.sort(&mut lines).unwrap().segments;
    assert!(lines.is_sorted() && segments.len() >= machine.holders().len(), "{segments:?}");
    let seen = seen.lock().unwrap();
    seen.iter().try_for_each(|(node, pages)| mostly_on(pages, &[*node], "a lent thread's scratch")).unwrap();
    let touched: BTreeSet<usize> =
        seen.iter().filter(|(_, pages)| !pages.is_empty()).map(|&(node, _)| node).collect();
    assert!(machine.holders().iter().all(|node| touched.contains(node)), "{touched:?}");
    println!("ok: lent threads sort a segment a node, with local scratch");
}

/// The topology, once the guest's layout, the kernel and hwloc have been seen to agree on it.
fn agreed_topology(machine: &Machine) -> Topology {
    if let Ok(expected) = std::env::var("CPU_NODES") {
        assert_eq!(
            machine.cpus.keys().copied().collect::<Vec<_>>(),
            list(&expected),
            "the guest has another layout"
        );
    }
    let kernel = Topology::from_kernel();
    let hwloc = Topology::detect().unwrap();
    assert_eq!(kernel, hwloc, "the kernel and hwloc disagree");
    let usable = kernel
        .nodes()
        .iter()
        .filter(|node| !node.allowed_cpus.is_empty())
        .map(|node| (node.id, node.allowed_cpus.clone()));
    assert_eq!(usable.collect::<BTreeMap<_, _>>(), machine.cpus);
    println!("ok: the kernel and hwloc agree on {:?}, with memory on {:?}", machine.cpus, machine.memory);
    kernel
}

/// Makes this process's pages alternate between all nodes, so that none is well placed by chance.
fn interleave_memory(machine: &Machine) {
    let mask = node_mask(&machine.memory);
    // SAFETY: the mask has the stated bits.
    let status =
        unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_INTERLEAVE, mask.as_ptr(), 1025usize) };
    assert_eq!(status, 0);
}

fn main() {
    let machine = Machine::read();
    let kernel = agreed_topology(&machine);
    if std::env::args().nth(1).is_some_and(|word| word == "inherited") {
        return inherited_policy();
    } else if std::env::var_os("CLUSTERS").is_some() {
        return clusters();
    } else if let Ok(small) = std::env::var("SMALL_NODE") {
        return small_node(&machine, small.parse().unwrap());
    }

    interleave_memory(&machine);
    let checks = |builder: Builder| {
        let builder = builder.threads(machine.cpus.values().map(Vec::len).sum::<usize>().max(2));
        let names = [
            "loaded segments",
            "scratch buffers",
            "worker CPUs",
            "the caller's data",
            "the caller's numbers",
        ];
        let strings = [loaded_file(&machine, builder.clone()), placed_data(&machine, builder.clone())];
        names.into_iter().zip(strings.into_iter().flatten().chain([placed_numbers(&machine, builder)]))
    };
    let must_pass = |setting: &str, builder: Builder| {
        for (name, check) in checks(builder) {
            check.unwrap_or_else(|cause| panic!("{name}, {setting}: {cause}"));
            println!("ok: {name}, {setting}");
        }
    };
    must_pass("pinned to cores", local().pinning(Pinning::Cores));
    // SAFETY: this option takes no pointer.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize) }, 0);
    must_pass("in small pages", local());
    if machine.cpus.len() == 1 {
        return println!("note: with one node nothing can be misplaced, so there is no control run");
    }
    if let [first, .., last] = machine.holders()[..] {
        assert!(!moves_blocks([first, last], [first, last]), "local slices did not take the blocks");
        assert!(moves_blocks([first, last], [last, first]), "remote slices took the blocks");
        println!("ok: the caller's slices take the blocks only where they are local");
        data_on_one_node(&machine, first);
        lent_threads(&machine);
    }
    // Unpinned workers might land on the right nodes by chance. So they inherit the affinity of this thread, which
    // leaves them one CPU.
    let id = machine.cpus.values().flatten().copied().min().unwrap();
    assert!(core_affinity::set_for_current(core_affinity::CoreId { id }));
    for (name, check) in
        checks(Runtime::builder().topology(kernel).placement(Placement::None).pinning(Pinning::None))
    {
        let Err(cause) = check else { panic!("{name} passes with placement off") };
        println!("ok: the control fails {name}: {cause}");
    }
}
