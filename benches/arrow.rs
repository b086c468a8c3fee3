//! `sort_to_indices` on each file's lines against arrow-rs's, and how soon a cancellation takes effect.

mod common;

use std::time::{Duration, Instant};

use arrow_array::BinaryArray;
use common::{Arguments, Table, lines, seconds};
use numasort::arrow::Sorter;
use numasort::{Control, Runtime};

fn main() {
    let arguments = Arguments::parse();
    let runtime = Runtime::builder().threads(arguments.threads).build().unwrap();
    let mut table =
        Table::new("sort_to_indices", &["arrow-rs s", "numasort s", "times arrow-rs", "slowest cancel ms"]);
    for (file, path) in arguments.files() {
        let array = BinaryArray::from_iter_values(lines(&std::fs::read(path).unwrap()));
        let best = |sort: &dyn Fn() -> arrow_array::UInt32Array| {
            (0..arguments.repeats).map(|_| seconds(sort)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
        };
        let (theirs, expected) = best(&|| arrow_ord::sort::sort_to_indices(&array, None, None).unwrap());
        let (ours, found) = best(&|| numasort::arrow::sort_to_indices(&array, None, None).unwrap());
        assert!(
            found.len() == expected.len()
                && found
                    .values()
                    .iter()
                    .zip(expected.values())
                    .all(|(&a, &b)| array.value(a as usize) == array.value(b as usize))
        );

        let cancel_at = |share: f64| {
            let control = Control::new();
            std::thread::scope(|scope| {
                let sort = scope.spawn(|| {
                    Sorter::new(&runtime.with_control(control.clone()))
                        .sort_to_indices(&[&array], None, None)
                        .is_ok()
                });
                std::thread::sleep(Duration::from_secs_f64(ours * share));
                let asked = Instant::now();
                control.cancel();
                sort.join().unwrap();
                asked.elapsed().as_secs_f64() * 1e3
            })
        };
        table.row(
            &file,
            vec![theirs, ours, theirs / ours, [0.1, 0.4, 0.7].map(cancel_at).into_iter().fold(0.0, f64::max)],
        );
    }
    table.finish();
}
