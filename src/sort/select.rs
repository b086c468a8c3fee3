//! Finding the smallest keys without sorting the rest.

use crate::Result;
use crate::context::{Context, specialised};
use crate::keys::Store;
use crate::keys::simd::Simd;
use crate::random::Random;
use crate::runtime::cut;
use crate::tuning::SELECT_SAMPLE_KEYS;

/// The ascending positions of all keys up to some bound, or from it on if `largest`. They are at
/// least `wanted`. `None` if that is so large a part of the keys that sorting all is as fast.
pub(crate) fn extremes(context: &Context<'_>, wanted: usize, largest: bool) -> Result<Option<Vec<usize>>> {
    let len = context.keys.len();
    if wanted >= len / 8 {
        return Ok(None);
    }
    let mut random = Random::new(len as u64);
    let draw =
        |interval: std::ops::Range<usize>| context.keys.key_at(interval.start + random.below(interval.len()));
    let mut sample: Vec<&[u8]> = cut(0..len, SELECT_SAMPLE_KEYS).map(draw).collect();
    sample.sort_unstable_by(|a, b| if largest { b.cmp(a) } else { a.cmp(b) });

    let mut rank = 2 * wanted.div_ceil(len / sample.len()) + 2;
    while let Some(&bound) = sample[..sample.len() / 2].get(rank) {
        let pieces = context.call.pieces(len, context.tuning.pass_keys);
        let found = context.call.map("select", len, pieces, |worker, range| {
            worker.advance(range.len());
            let mut found = Vec::new();
            specialised!(context, |keys, simd| for index in range.clone() {
                let key = keys.key_at(index);
                if !(if largest { simd.compare(bound, key) } else { simd.compare(key, bound) }).1 {
                    found.push(index);
                }
            });
            Ok(found)
        })?;
        let count: usize = found.iter().map(Vec::len).sum();
        if count > len / 2 {
            break;
        } else if count >= wanted {
            return Ok(Some(found.concat()));
        }
        rank *= 4;
    }
    Ok(None)
}
