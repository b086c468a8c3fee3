use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::*;

/// The groups that ran 40 slow tasks meant for group 0, and the call's statistics.
fn groups_that_ran(builder: Builder) -> (Vec<usize>, Stats) {
    let runtime = builder.build().unwrap();
    let call = runtime.call(true).unwrap();
    let groups = call.map("test", 0, [(0, ()); 40], |worker, ()| {
        std::thread::sleep(Duration::from_millis(2));
        Ok(worker.group)
    });
    (groups.unwrap(), call.finish())
}

#[test]
fn without_helping_tasks_stay_on_their_node() {
    let (groups, stats) = groups_that_ran(on_nodes(&[2, 2]).helping(false));
    assert!(groups.iter().all(|&group| group == 0));
    assert!(stats.counters.local_steals > 0 && stats.counters.remote_steals == 0);
}

#[test]
fn a_dry_group_helps_a_busy_one() {
    let (groups, stats) = groups_that_ran(on_nodes(&[1, 1]));
    assert!(groups.contains(&0) && groups.contains(&1) && stats.counters.remote_steals > 0);
}

#[test]
fn a_helper_goes_to_the_nearest_busy_group() {
    let topology = Topology::emulated(&[1, 1, 1])
        .unwrap()
        .with_distances(&[10, 40, 15, 40, 10, 40, 15, 40, 10])
        .unwrap();
    let runtime = Runtime::builder().topology(topology).build().unwrap();
    let call = runtime.call(true).unwrap();
    // Each worker queues a task at home. Group 0 then runs dry, while the others stay busy.
    let (arrived, queued, helped) = (AtomicUsize::new(0), AtomicUsize::new(0), Mutex::new(Vec::new()));
    let wait_for = |done: &dyn Fn() -> bool| {
        let started = Instant::now();
        while !done() {
            assert!(started.elapsed() < Duration::from_secs(60));
            std::thread::yield_now();
        }
    };
    let phase = call.phase("test", 0, |caller| {
        for group in 0..3 {
            caller.spawn(group, |worker| {
                arrived.fetch_add(1, SeqCst);
                wait_for(&|| arrived.load(SeqCst) == 3);
                worker.spawn(worker.group, |worker| {
                    helped.lock().unwrap().push(worker.home);
                    Ok(())
                });
                queued.fetch_add(1, SeqCst);
                wait_for(&|| {
                    queued.load(SeqCst) == 3 && (worker.group == 0 || helped.lock().unwrap().len() == 3)
                });
                Ok(())
            });
        }
    });
    phase.unwrap();
    assert_eq!(*helped.lock().unwrap(), [0, 2, 1]);
}

#[test]
fn many_callers_share_one_runtime() {
    let runtime = tiny(on_nodes(&[2, 1]));
    std::thread::scope(|scope| {
        for caller in 0..6 {
            let mut runtime = runtime.clone();
            scope.spawn(move || {
                for seed in (caller * 100..).take(25) {
                    let random = &mut Random::new(seed);
                    vary(&mut runtime, random);
                    check_sorts(&runtime, &slices(&awkward_keys(random, 800)), &format!("seed {seed}"));
                }
            });
        }
    });
}
