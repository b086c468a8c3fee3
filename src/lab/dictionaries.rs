//! The partitioned double arrays against the baselines of the paper on two-level partitioning, as a Markdown table.

use std::fmt::Write;

use super::results::seconds;
use crate::dict::{Dictionary, Grouping, Layout};
use crate::runtime::cut;
use crate::{Error, Result, Runtime};

/// Builds a dictionary of `keys`, which are sorted and distinct, by each method, and times look-ups in it.
pub(crate) fn compare(runtime: &Runtime, keys: &[&[u8]], partitions: usize) -> Result<String> {
    let upper = Dictionary::builder().layout(Layout::Upper).partitions(partitions);
    let mut adjusted = upper;
    adjusted.grouping = Grouping::AdjustedLines;
    let whole = |builder: crate::dict::Builder| Ok(vec![(0, builder.build(runtime, keys)?)]);
    // BP: equal ranges, each a dictionary of its own, found by comparing strings.
    let balanced = || {
        let call = runtime.call(true)?;
        call.map("build", 0, cut(0..keys.len(), partitions).map(|ranks| (0, ranks)), |_, ranks| {
            Ok((ranks.start, upper.partitions(1).build(runtime, &keys[ranks])?))
        })
    };
    // A method gives one dictionary or several, each with the rank of its first key.
    type Build<'a> = &'a dyn Fn() -> Result<Vec<(usize, Dictionary)>>;
    let methods: [(&str, Build<'_>); 5] = [
        ("single array", &|| whole(upper.partitions(1))),
        ("BP_PLA", &|| whole(adjusted)),
        ("BP", &balanced),
        ("UP-DA", &|| whole(upper)),
        ("LP-DA", &|| whole(upper.layout(Layout::Lower))),
    ];
    let queries: Vec<usize> = (0..keys.len().min(1 << 20))
        .map(|draw| crate::random::mix(draw as u64) as usize % keys.len())
        .collect();
    let mut table = String::from(
        "| method | build s | lookup ns | MB | largest partition / mean |\n|---|--:|--:|--:|--:|\n",
    );
    for (name, build) in methods {
        let (build_time, built) = seconds(build);
        let built = built?;
        let rank = |key: &[u8]| {
            let (first, dictionary) = &built[built[1..].partition_point(|&(first, _)| keys[first] <= key)];
            Some(first + dictionary.rank(key)?)
        };
        let (lookup_time, right) =
            seconds(|| queries.iter().all(|&expected| rank(keys[expected]) == Some(expected)));
        if !right {
            return Err(Error::Input(format!("{name} gave a wrong rank")));
        }
        let sizes: Vec<usize> =
            built.iter().flat_map(|(_, dictionary)| dictionary.partition_sizes()).collect();
        let balance = (sizes.iter().max().unwrap_or(&0) * sizes.len()) as f64 / keys.len().max(1) as f64;
        let megabytes =
            built.iter().map(|(_, dictionary)| dictionary.as_bytes().len()).sum::<usize>() as f64 / 1e6;
        let _ = writeln!(
            table,
            "| {name} | {build_time:.3} | {:.0} | {megabytes:.1} | {balance:.2} |",
            lookup_time * 1e9 / queries.len().max(1) as f64
        );
    }
    Ok(table)
}
