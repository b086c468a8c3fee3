//! Finding the smallest keys without sorting the rest.

use crate::Result;
use crate::engine::{Engine, specialised};
use crate::keys::Store;
use crate::keys::simd::Simd;
use crate::random::Random;
use crate::runtime::cut;

const SAMPLE: usize = 4096;

/// The ascending positions of all keys up to some bound, or from it on if `largest`. They are at
/// least `wanted`. `None` if that is so large a part of the keys that sorting all is as fast.
pub(crate) fn extremes(engine: &Engine<'_>, wanted: usize, largest: bool) -> Result<Option<Vec<usize>>> {
    let len = engine.keys.len();
    if wanted >= len / 8 {
        return Ok(None);
    }
    let mut random = Random::new(len as u64);
    let draw =
        |stretch: std::ops::Range<usize>| engine.keys.key_at(stretch.start + random.below(stretch.len()));
    let mut sample: Vec<&[u8]> = cut(0..len, SAMPLE).map(draw).collect();
    sample.sort_unstable_by(|a, b| if largest { b.cmp(a) } else { a.cmp(b) });

    let mut rank = 2 * wanted.div_ceil(len / sample.len()) + 2;
    while let Some(&bound) = sample[..sample.len() / 2].get(rank) {
        let pieces = engine.call.pieces(len, engine.tuning.pass_keys);
        let found = engine.call.map("select", len, pieces, |worker, range| {
            worker.advance(range.len());
            let mut found = Vec::new();
            specialised!(engine, |keys, simd| for index in range.clone() {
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
