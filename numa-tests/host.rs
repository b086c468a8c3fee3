//! The runtime under a hostile or unusual Linux host. Each test that changes its process runs in a
//! child of its own.
#![cfg(all(target_os = "linux", not(feature = "portable")))]

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::resource::{Resource, setrlimit};
use numasort::{Algorithm, Error, Pinning, Runtime, Stats, Topology};

/// Runs this test again, alone in a child process behind `wrapper`.
fn child(wrapper: &[&str]) -> Command {
    let mut command = Command::new("env");
    command.args(wrapper).arg(std::env::current_exe().unwrap()).env("IS_CHILD", "1");
    command.args([
        "--exact",
        std::thread::current().name().unwrap(),
        "--nocapture",
        "--include-ignored",
        "--test-threads=2",
    ]);
    command
}

fn in_child(wrapper: &[&str], body: impl FnOnce()) {
    if std::env::var_os("IS_CHILD").is_some() {
        return body();
    }
    let output = child(wrapper).output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).contains("1 passed"),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Cores are claimed for the whole machine, so the tests that pin workers to cores take turns.
fn turn_to_claim_cores() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn numbers(count: u64) -> Vec<String> {
    (0..count).map(|number| (number.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 20).to_string()).collect()
}

fn sort(runtime: &Runtime) -> Stats {
    let keys = numbers(200_000);
    let mut sorted: Vec<&str> = keys.iter().map(String::as_str).collect();
    let mut expected = sorted.clone();
    expected.sort_unstable();
    let stats = runtime.sort(&mut sorted).unwrap();
    assert!(sorted == expected);
    stats
}

/// A field of the status of each worker thread.
fn worker_status(field: &str) -> Vec<String> {
    let statuses = std::fs::read_dir("/proc/self/task")
        .unwrap()
        .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok());
    statuses
        .filter(|status| status.contains("numasort-n"))
        .map(|status| status_field(&status, field))
        .collect()
}

fn status_field(status: &str, field: &str) -> String {
    status.lines().find_map(|line| line.strip_prefix(field)).unwrap().trim().to_owned()
}

fn own_status(field: &str) -> String {
    status_field(&std::fs::read_to_string("/proc/thread-self/status").unwrap(), field)
}

/// Makes these system calls fail, as a container does.
fn refuse(refused: &[libc::c_long]) {
    let step = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut filter = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    filter.extend(
        refused
            .iter()
            .zip((1..=refused.len() as u8).rev())
            .map(|(&call, skip)| step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, skip, call as u32)),
    );
    filter.extend(
        [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32]
            .map(|action| step(libc::BPF_RET | libc::BPF_K, 0, action)),
    );
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program outlives the call, which copies it.
    unsafe {
        assert!(
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
                && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) == 0
        )
    };
}

/// As under Docker's default profile with CAP_SYS_NICE.
#[test]
fn pages_are_found_without_move_pages() {
    in_child(&[], || {
        refuse(&[libc::SYS_move_pages]);
        assert_eq!(sort(&Runtime::builder().threads(2).build().unwrap()).refused, Default::default());
    });
}

#[test]
fn refused_system_calls_are_reported() {
    let _turn = turn_to_claim_cores();
    in_child(&[], || {
        refuse(&[
            libc::SYS_mbind,
            libc::SYS_get_mempolicy,
            libc::SYS_move_pages,
            libc::SYS_sched_setaffinity,
        ]);
        for pinning in [Pinning::Nodes, Pinning::Cores] {
            let refused = sort(&Runtime::builder().threads(2).pinning(pinning).build().unwrap()).refused;
            assert!(
                [refused.pinning, refused.binding, refused.page_query]
                    .iter()
                    .all(|cause| cause.as_ref().is_some_and(|cause| cause.contains("not permitted")))
            );
        }
    });
}

#[test]
fn taskset_is_obeyed() {
    let last = own_status("Cpus_allowed_list:").rsplit([',', '-']).next().unwrap().to_owned();
    in_child(&["taskset", "-c", &last], || {
        assert_eq!(sort(&Runtime::new().unwrap()).threads, 1);
        let runtime = Runtime::builder().threads(3).build().unwrap();
        sort(&runtime);
        assert_eq!(worker_status("Cpus_allowed_list:"), [&*last; 3]);
    });
}

/// Needs the right to make a mount namespace, so `numa-tests/run` asks for it and `cargo test` does not.
#[test]
#[ignore = "run by numa-tests/run"]
fn without_the_sysfs_node_folder() {
    in_child(
        &[
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            "mount -t tmpfs none /sys/devices/system/node && exec \"$@\"",
            "sh",
        ],
        || {
            assert!(std::fs::read_dir("/sys/devices/system/node").unwrap().next().is_none());
            let runtime = Runtime::new().unwrap();
            assert_eq!((runtime.topology().nodes().len(), sort(&runtime).segments.len()), (1, 1));
        },
    );
}

#[test]
fn a_recorded_machine_with_2080_cpus_on_130_nodes() {
    let folder = tempfile::tempdir().unwrap();
    for index in 0..130usize {
        let node = folder.path().join(format!("node{}", 2 * index));
        let distances: Vec<String> =
            (0..130).map(|other| (10 + 10 * index.abs_diff(other)).to_string()).collect();
        let cpus = format!("{}-{},{}-{}\n", 8 * index, 8 * index + 7, 1040 + 8 * index, 1047 + 8 * index);
        std::fs::create_dir(&node).unwrap();
        for (name, text) in [
            ("cpulist", cpus),
            ("distance", distances.join(" ")),
            ("meminfo", format!("Node {} MemTotal: 1024 kB\n", 2 * index)),
        ] {
            std::fs::write(node.join(name), text).unwrap();
        }
    }
    let topology = Topology::from_sysfs(folder.path()).unwrap();
    let last = &topology.nodes()[129];
    assert_eq!(
        (topology.usable_cpus(), last.id, last.cpus[15], last.distances[0], last.memory),
        (2080, 258, 2079, 1300, 1 << 20)
    );
    // The workers pack onto the three nodes that they need.
    let stats = sort(&Runtime::builder().topology(topology).threads(40).build().unwrap());
    assert_eq!(stats.segments.iter().map(|&(node, _)| node).collect::<Vec<_>>(), [0, 2, 4]);
}

#[cfg(feature = "hwloc")]
#[test]
fn hwloc_descriptions() {
    let description = "numa:72 core:8 pu:2";
    let synthetic = Topology::from_hwloc_synthetic(description).unwrap();
    assert_eq!((synthetic.nodes().len(), synthetic.usable_cpus()), (72, 1152));
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(Topology::from_hwloc_xml(&file).is_err() && Topology::from_hwloc_synthetic("nonsense").is_err());
    assert!(
        Command::new("lstopo-no-graphics")
            .args(["--force", "--input", description, "--of", "xml"])
            .arg(file.path())
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(Topology::from_hwloc_xml(&file).unwrap(), synthetic);
    assert_eq!(sort(&Runtime::builder().topology(synthetic).threads(64).build().unwrap()).segments.len(), 4);
}

#[test]
fn two_processes_do_not_pile_onto_the_same_cores() {
    let _turn = turn_to_claim_cores();
    let cpus = Topology::detect().unwrap().usable_cpus();
    let threads = (cpus / 2).max(2);
    if std::env::var_os("IS_CHILD").is_some() {
        let runtime = Runtime::builder().threads(threads).pinning(Pinning::Cores).build().unwrap();
        sort(&runtime);
        eprintln!("{}", worker_status("Cpus_allowed_list:").join(" "));
        return drop(std::io::stdin().read(&mut [0]));
    }
    let mut children = [(); 2].map(|()| {
        child(&[]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
    });
    let lines = children
        .each_mut()
        .map(|child| BufReader::new(child.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap());
    let mut cores: Vec<usize> =
        lines.iter().flat_map(|line| line.split(' ')).map(|core| core.parse().unwrap()).collect();
    assert!(children.iter_mut().all(|child| child.wait().unwrap().success()) && cores.len() == 2 * threads);
    cores.sort_unstable();
    assert!(
        cores.chunk_by(|a, b| a == b).all(|same| same.len() <= (2 * threads).div_ceil(cpus)),
        "{cores:?}"
    );
}

#[test]
fn workers_start_late_sleep_and_are_joined() {
    let _turn = turn_to_claim_cores();
    in_child(&[], || {
        let affinity = own_status("Cpus_allowed_list:");
        let runtime = Runtime::builder().threads(3).pinning(Pinning::Cores).build().unwrap();
        runtime.sort(&mut numbers(5000)).unwrap();
        assert!(worker_status("State:").is_empty(), "a small input started the pool");
        sort(&runtime);
        let eventually = |holds: &dyn Fn() -> bool| {
            (0..3000).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(10));
                holds()
            })
        };
        // A worker that waits for a lock also shows as sleeping. Such a worker has run again by the next look.
        let switches = || worker_status("voluntary_ctxt_switches:");
        let all_sleep = || worker_status("State:") == ["S (sleeping)"; 3];
        assert!(eventually(&|| {
            let before = switches();
            all_sleep() && all_sleep() && switches() == before
        }));
        let at_rest = switches();
        runtime.sort(&mut numbers(5000)).unwrap();
        assert_eq!(switches(), at_rest, "a small input woke the pool");
        drop(runtime);
        assert!(
            eventually(&|| worker_status("State:").is_empty())
                && own_status("Cpus_allowed_list:") == affinity
        );
    });
}

#[test]
fn running_out_of_memory_leaves_the_input() {
    // One heap, mapping each large block anew, so that the limit bites where it is set.
    in_child(&["MALLOC_ARENA_MAX=1", "MALLOC_MMAP_THRESHOLD_=1000000", "MALLOC_TOP_PAD_=900000"], || {
        let keys = numbers(400_000);
        let original: Vec<&str> = keys.iter().map(String::as_str).collect();
        for (cpus, algorithm) in
            [(&[2][..], Algorithm::Ps5), (&[1, 1], Algorithm::Ps5), (&[2], Algorithm::LcpMergesort)]
        {
            let runtime = Runtime::builder()
                .topology(Topology::emulated(cpus).unwrap())
                .algorithm(algorithm)
                .build()
                .unwrap();
            sort(&runtime);
            let limit = |bytes| {
                setrlimit(Resource::RLIMIT_AS, bytes, libc::RLIM_INFINITY).unwrap();
            };
            let mut sorted = original.clone();
            let refusals = (1..).take_while(|steps| {
                limit(
                    own_status("VmSize:").trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
                        + steps * (3 << 20),
                );
                let outcome = runtime.sort(&mut sorted);
                limit(libc::RLIM_INFINITY);
                outcome
                    .inspect_err(|error| {
                        assert!(matches!(error, Error::OutOfMemory { .. }) && sorted == original, "{error}")
                    })
                    .is_err()
            });
            assert!(refusals.count() > 0 && sorted.is_sorted());
        }
    });
}

/// The hook stands in for a fault in the engine. With two nodes it first runs while the slices hold records.
#[test]
fn unwinding_out_of_an_in_place_sort_aborts() {
    if std::env::var_os("IS_CHILD").is_none() {
        let output = child(&[]).output().unwrap();
        let messages = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.signal() == Some(libc::SIGABRT) && messages.contains("on purpose"),
            "{messages}"
        );
        return;
    }
    setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
    // A second panic, in a destructor, would abort without the guard.
    let has_panicked = AtomicBool::new(false);
    let hook = move |_, _| assert!(has_panicked.swap(true, Relaxed), "on purpose");
    let topology = Topology::emulated(&[1, 1]).unwrap();
    sort(&Runtime::builder().topology(topology).inspect_scratch(hook).build().unwrap());
}
