//! Many callers on shared runtimes, with cancellations, panics and refused memory.
//! `SOAK_SORTS` sets the number of sorts.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;
use crate::{Control, Error};

const CALLERS: usize = 4;
const SORTS_PER_RUNTIME: usize = 100;

/// Sorts once, and returns how it ended: sorted, cancelled, refused or panicked.
fn one_sort(runtime: &mut Runtime, seed: u64) -> usize {
    let random = &mut Random::new(seed);
    let alive = Arc::new(());
    vary(runtime, random);
    let keys = awkward_keys(random, 1500);
    let original: Vec<_> = keys.iter().map(|key| (&key[..], Arc::clone(&alive))).collect();
    let mut rows = original.clone();
    let calls = AtomicUsize::new(0);
    let fuse = random.below(2 * keys.len() + 1);
    let trouble = random.below(4);
    let control = Control::new().memory_limit(if trouble == 2 {
        random.below(200 * keys.len() + 1)
    } else {
        usize::MAX
    });
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        runtime.with_control(control.clone()).sort_by_key(&mut rows, |row| {
            match trouble {
                1 if calls.fetch_add(1, Relaxed) == fuse => control.cancel(),
                3 if calls.fetch_add(1, Relaxed) == fuse => std::panic::resume_unwind(Box::new(())),
                _ => {}
            }
            row.0
        })
    }));
    let ending = match outcome {
        Ok(Ok(_)) => 0,
        Ok(Err(Error::Cancelled)) => 1,
        Ok(Err(Error::MemoryLimit { .. })) => 2,
        Err(panic) if panic.is::<()>() => 3,
        _ => panic!("seed {seed} ended otherwise"),
    };
    let order = if ending == 0 { naive_order(&keys) } else { (0..keys.len()).collect() };
    assert!(
        (ending == 0 || ending == trouble)
            && rows.iter().zip(order).all(|(row, index)| std::ptr::eq(row.0, original[index].0)),
        "seed {seed}"
    );
    drop((rows, original));
    assert_eq!(Arc::strong_count(&alive), 1, "seed {seed}");
    ending
}

#[test]
fn soak() {
    let sorts: usize = std::env::var("SOAK_SORTS").map_or(500, |sorts| sorts.parse().unwrap());
    let endings: [AtomicUsize; 4] = Default::default();
    for first in (0..sorts).step_by(SORTS_PER_RUNTIME) {
        let random = &mut Random::new(first as u64);
        let shape: Vec<usize> = (0..1 + random.below(8)).map(|_| 1 + random.below(8)).collect();
        // The runtime holds this for as long as anything of it lives.
        let alive = Arc::new(());
        let held = Arc::clone(&alive);
        let builder = on_nodes(&shape).threads(pick(random, &[2, 5, 16, 64])).helping(random.below(2) == 0);
        let runtime = tiny(builder.inspect_scratch(move |_, _| assert_eq!(Arc::strong_count(&held), 2)));
        std::thread::scope(|scope| {
            for caller in 0..CALLERS {
                let mut runtime = runtime.clone();
                let endings = &endings;
                scope.spawn(move || {
                    (first + caller..first + SORTS_PER_RUNTIME).step_by(CALLERS).for_each(|seed| {
                        _ = endings[one_sort(&mut runtime, seed as u64)].fetch_add(1, Relaxed)
                    })
                });
            }
        });
        drop(runtime);
        assert_eq!(Arc::strong_count(&alive), 1);
    }
    assert!(endings.iter().all(|count| count.load(Relaxed) > sorts / 50), "{endings:?}");
}
