//! The ablation of "Engineering Burstsort": time and memory on one thread, with each improvement off.

use clap::ValueEnum;

use super::results::{Spread, name};
use crate::tuning::BurstOptions;
use crate::{Algorithm, Error, Result, Runtime};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Improvement {
    SubBuckets,
    MovingFields,
    StringBuffer,
    Sampling,
    VebLayout,
}

pub(super) fn without(off: &[Improvement]) -> BurstOptions {
    let with = |improvement| !off.contains(&improvement);
    BurstOptions {
        sub_buckets: with(Improvement::SubBuckets),
        moving_fields: with(Improvement::MovingFields),
        string_buffer: with(Improvement::StringBuffer),
        sampling: with(Improvement::Sampling),
        veb_layout: with(Improvement::VebLayout),
    }
}

/// A Markdown table with a row for each variant. The variants take turns, so that a slow minute affects all alike.
pub(super) fn ablation(keys: &[&[u8]], repeats: u32) -> Result<String> {
    let all = Improvement::value_variants();
    let singly = all.chunks(1).map(|off| (format!("no {}", name(off[0])), off));
    let variants: Vec<_> =
        [("all on".into(), &[][..])].into_iter().chain(singly).chain([("all off".into(), all)]).collect();
    let mut expected = keys.to_vec();
    let mut sorted = keys.to_vec();
    Runtime::new()?.sort(&mut expected)?;
    let mut measured = vec![(Vec::new(), 0); variants.len()];
    for _ in 0..repeats {
        for ((label, off), (seconds, bytes)) in variants.iter().zip(&mut measured) {
            let mut runtime = Runtime::builder().threads(1).algorithm(Algorithm::Burstsort).build()?;
            runtime.settings.tuning.burst = without(off);
            sorted.copy_from_slice(keys);
            let stats = runtime.sort(&mut sorted)?;
            if !sorted.iter().zip(&expected).all(|(&a, &b)| std::ptr::eq(a, b)) {
                return Err(Error::Input(format!("wrong result with {label}")));
            }
            seconds.push(stats.total.as_secs_f64());
            // Every sequential sorter has two arrays of records beside its own memory.
            *bytes = stats.peak_scratch.saturating_sub(2 * size_of::<crate::keys::Rec>() * keys.len());
        }
    }
    let row = |((label, _), (seconds, bytes)): (&(String, _), (Vec<f64>, usize))| {
        format!("| {label} | {:.3} | {:.1} |\n", Spread::of(seconds).median, bytes as f64 / 1e6)
    };
    let rows: String = variants.iter().zip(measured).map(row).collect();
    Ok(format!("| burstsort | seconds | trie and buckets MB |\n|---|--:|--:|\n{rows}"))
}
