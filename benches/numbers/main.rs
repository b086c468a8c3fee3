//! Arrays of numbers and of records, beside the fastest sorts that we could run.
//!
//! `cargo bench --bench numbers -- [TYPE]... [SHAPE]... [--only TABLES] [--repeats N] [--threads N]`
//!
//! | Table | Shows |
//! |---|---|
//! | `peers` | 2^27 numbers or pairs, or 2^24 records, against rayon, rdst, voracious_radix_sort, ips4o and vqsort |
//! | `numpy` | the same numbers against `ndarray.sort()` |
//! | `small` | 1,000 numbers and more against `sort_unstable` |
//! | `scale` | the cost of a number at 0.8 GB and at 8 GB |
//! | `workers` | the processor time of 256 workers over that of 4, on four emulated nodes |
//!
//! Each figure is the least of the repeats, in which the sorts take turns.

#[path = "../common/mod.rs"]
mod common;
mod elements;
mod foreign;

use std::cell::LazyCell;

use common::numbers::SHAPES;
use common::process::own_processor_seconds;
use common::{Arguments, Table, seconds};
use elements::{Element, Pair, Record};
use foreign::{CppPeers, numpy_seconds};
use numasort::{Number, Runtime, Topology};
use rayon::prelude::*;

const PEERS: [&str; 5] = ["rayon", "rdst", "voracious", "ips4o", "vqsort"];
const LEN: usize = 1 << 27;
const SMALL_LENS: [usize; 4] = [1000, 10_000, 100_000, 1_000_000];
/// Small arrays are all different, so that no branch predictor learns them, and together have this many numbers.
const SMALL_TOTAL: usize = 4_000_000;

struct Bench {
    arguments: Arguments,
    runtime: Runtime,
    cpp: LazyCell<CppPeers>,
}

fn generate<T: Element>(shape: &str, len: usize) -> Vec<T> {
    (0..len).into_par_iter().map(|index| T::draw(shape, 1, index, len)).collect()
}

/// Runs `measure` on the `elements`, and checks that it has sorted them.
fn checked<T: Element>(elements: &mut [T], measure: impl FnOnce(&mut [T]) -> f64) -> f64 {
    let checksum = |elements: &[T]| elements.par_iter().map(T::fingerprint).reduce(|| 0, u64::wrapping_add);
    let before = checksum(elements);
    let cost = measure(elements);
    assert!(elements.par_windows(2).all(|pair| pair[0] <= pair[1]) && checksum(elements) == before);
    cost
}

/// The seconds that `sort` takes for the `input`, in the pages of `copy`.
fn time<T: Element>(input: &[T], copy: &mut [T], sort: impl FnOnce(&mut [T])) -> f64 {
    copy.copy_from_slice(input);
    checked(copy, |elements| seconds(|| sort(elements)).0)
}

impl Bench {
    /// The shapes that are asked for, each with the name of its row. None if the type is not.
    fn rows<T: Element>(&self) -> Vec<(&'static str, String)> {
        let (shapes, types): (Vec<&str>, Vec<&str>) =
            self.arguments.words.iter().map(String::as_str).partition(|word| SHAPES.contains(word));
        let is_wanted = |shape: &&str| {
            (shapes.is_empty() || shapes.contains(shape)) && (types.is_empty() || types.contains(&T::NAME))
        };
        SHAPES.into_iter().filter(is_wanted).map(|shape| (shape, format!("{}, {shape}", T::NAME))).collect()
    }

    /// The least of each of the figures that `measure` gives.
    fn least<const N: usize>(&self, mut measure: impl FnMut() -> [f64; N]) -> [f64; N] {
        (0..self.arguments.repeats).fold([f64::INFINITY; N], |least, _| {
            let figures = measure();
            std::array::from_fn(|at| least[at].min(figures[at]))
        })
    }

    fn ours<T: Element>(&self, input: &[T], copy: &mut [T]) -> f64 {
        time(input, copy, |elements| drop(T::numasort(&self.runtime, elements)))
    }

    fn peers<T: Element>(&self, table: &mut Table) {
        let threads = self.arguments.threads;
        for (shape, row) in self.rows::<T>() {
            let input = generate::<T>(shape, if size_of::<T>() > 16 { LEN / 8 } else { LEN });
            let copy = &mut input.clone();
            let times = self.least(|| {
                let [ips4o, vqsort] = ["ips4o", "vqsort"].map(|peer| {
                    let timed = |sort: unsafe extern "C" fn(_, _, _)| {
                        // SAFETY: `peers.cpp` has the same layout under this name.
                        time(&input, copy, |all| unsafe { sort(all.as_mut_ptr(), all.len(), threads as i32) })
                    };
                    self.cpp.sort::<T>(peer, T::NAME).map_or(f64::INFINITY, timed)
                });
                let voracious = time(&input, copy, |elements| T::voracious(elements, threads));
                [
                    self.ours(&input, copy),
                    time(&input, copy, T::rayon),
                    time(&input, copy, T::rdst),
                    voracious,
                    ips4o,
                    vqsort,
                ]
            });
            let fastest = times[1..].iter().copied().fold(f64::INFINITY, f64::min);
            table.row(
                &row,
                times.into_iter().filter(|time| time.is_finite()).chain([fastest / times[0]]).collect(),
            );
        }
    }

    fn numpy<T: Element>(&self, table: &mut Table) {
        for (shape, row) in self.rows::<T>() {
            let input = generate::<T>(shape, LEN);
            let copy = &mut input.clone();
            let [ours, theirs] = self.least(|| [self.ours(&input, copy), numpy_seconds(&input, T::NAME)]);
            table.row(&row, vec![ours, theirs, theirs / ours]);
        }
    }

    fn small<T: Element + Number>(&self, table: &mut Table) {
        for (shape, row) in self.rows::<T>() {
            let ratio = |len: usize| {
                let input: Vec<T> =
                    (0..SMALL_TOTAL).map(|at| T::draw(shape, (at / len) as u64, at % len, len)).collect();
                let [ours, theirs] = self.least(|| {
                    let (mut ours, mut theirs) = (input.clone(), input.clone());
                    let times = [
                        seconds(|| ours.chunks_mut(len).for_each(numasort::sort_numbers)).0,
                        seconds(|| {
                            theirs.chunks_mut(len).for_each(|array| array.sort_unstable_by(T::compare))
                        })
                        .0,
                    ];
                    assert!(ours == theirs);
                    times
                });
                theirs / ours
            };
            table.row(&row, SMALL_LENS.map(ratio).into());
        }
    }

    fn scale<T: Element>(&self, table: &mut Table) {
        for (shape, row) in self.rows::<T>() {
            let cost = |bytes: usize| {
                let len = bytes / size_of::<T>();
                let sort = |elements: &mut [T]| T::numasort(&self.runtime, elements).total.as_secs_f64();
                checked(&mut generate(shape, len), sort) * 1e9 / len as f64
            };
            let [small, large] = self.least(|| [800_000_000, 8_000_000_000].map(cost));
            table.row(&row, vec![small, large, large / small]);
        }
    }

    fn workers<T: Element>(&self, table: &mut Table) {
        let on_nodes = |each: usize| {
            Runtime::builder().topology(Topology::emulated(&[each; 4]).unwrap()).build().unwrap()
        };
        let runtimes = [1, 64].map(on_nodes);
        for (shape, row) in self.rows::<T>() {
            let cost = |runtime: &Runtime| {
                checked(&mut generate(shape, LEN), |elements| {
                    let before = own_processor_seconds();
                    T::numasort(runtime, elements);
                    own_processor_seconds() - before
                })
            };
            let [few, many] = self.least(|| runtimes.each_ref().map(cost));
            table.row(&row, vec![few, many, many / few]);
        }
    }
}

fn main() {
    let arguments = Arguments::parse();
    rayon::ThreadPoolBuilder::new().num_threads(arguments.threads).build_global().unwrap();
    let bench = Bench {
        runtime: Runtime::builder().threads(arguments.threads).build().unwrap(),
        arguments,
        cpp: LazyCell::new(CppPeers::build),
    };
    macro_rules! table {
        ($name:ident for $($element:ty),*: $corner:literal, $columns:expr) => {
            if bench.arguments.wants(stringify!($name)) {
                let mut table = Table::new($corner, $columns);
                $(bench.$name::<$element>(&mut table);)*
                table.finish();
            }
        };
    }
    let columns = |peers: usize| [&["numasort"], &PEERS[..peers], &["times the fastest"]].concat();
    table!(peers for u32, u64, i64, f32, f64: "numbers: seconds", &columns(5));
    table!(peers for Pair: "pairs: seconds", &columns(5));
    table!(peers for Record: "records: seconds", &columns(4));
    table!(numpy for u32, u64, i64, f32, f64: "against NumPy: seconds", &["numasort", "NumPy", "times as fast"]);
    table!(small for u32, u64, i64, f32, f64: "times as fast as `sort_unstable`", &SMALL_LENS.map(|len| len.to_string()));
    table!(scale for u32, u64, f64: "ns a number", &["0.8 GB", "8 GB", "growth"]);
    table!(workers for u32, u64, f64: "processor seconds, emulated", &["4 workers", "256 workers", "growth"]);
}
