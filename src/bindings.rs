//! What the C and Python bindings need beyond the public API. It may change in any release.

use std::ops::Range;

use crate::api::Known;
use crate::{Keys, Lcps, Result, Runtime};

/// Where a sort or a merge writes: positions, and LCPs if they are wanted. Both are as long as the keys.
pub struct Outputs<'a> {
    /// The positions of the keys in sorted order.
    pub order: &'a mut [usize],
    /// The LCP of each key of that order.
    pub lcps: Option<&'a mut [usize]>,
}

/// Sorted stretches of the keys, and each key's LCP in its stretch if that is known.
pub type Runs<'a> = (&'a [Range<usize>], Option<&'a [usize]>);

/// Sorts `keys`; or merges them, if they are the sorted `runs`, whose LCPs may be known.
pub fn order_into(
    runtime: &Runtime,
    keys: &Keys<'_>,
    runs: Option<Runs<'_>>,
    outputs: Outputs<'_>,
) -> Result<()> {
    let mut lcps = outputs.lcps.is_some().then(|| Lcps::zeroed(keys.len(), 0)).transpose()?;
    let work = |call: &crate::runtime::Call<'_>| {
        let order = match runs {
            None => runtime.indices(call, keys, lcps.as_mut())?,
            Some((runs, known)) => {
                let spans: Vec<_> = runs
                    .iter()
                    .map(|run| (run.clone(), Known::new(known.map(|known| &known[run.clone()]))))
                    .collect();
                runtime.merge_order(call, keys, &spans, lcps.as_mut())?
            }
        };
        copy(call, &order, outputs.order)?;
        lcps.as_ref().zip(outputs.lcps).map_or(Ok(()), |(lcps, target)| copy(call, lcps.lengths(), target))
    };
    runtime.run(keys.len(), work).map(drop)
}

/// Copies with all workers.
pub fn copy_into<T: Copy + Send + Sync>(runtime: &Runtime, source: &[T], target: &mut [T]) -> Result<()> {
    runtime.run(source.len(), |call| copy(call, source, target)).map(drop)
}

fn copy<T: Copy + Send + Sync>(
    call: &crate::runtime::Call<'_>,
    source: &[T],
    mut target: &mut [T],
) -> Result<()> {
    let pieces = call
        .pieces(source.len(), 1 << 18)
        .filter_map(|(group, range)| Some((group, (target.split_off_mut(..range.len())?, range))));
    let copied = call.map("permute", 0, pieces, |_, (target, range)| {
        target.copy_from_slice(&source[range]);
        Ok(())
    });
    copied.map(drop)
}
