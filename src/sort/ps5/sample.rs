//! The seeded sample that a step's splitters come from.

use super::input::Input;
use crate::context::{Context, specialised};
use crate::keys::{Rec, Store};
use crate::random::Random;
use crate::runtime::cut;
use crate::sort::in_cache::{InCacheSorter, Unsorted};

/// About `count` keys of `input`, one from each of as many equal ranges, in order of key.
pub(super) fn sorted_sample<'k>(
    context: &Context<'k>,
    input: &Input<'_>,
    depth: usize,
    count: usize,
) -> Vec<&'k [u8]> {
    let keys = context.keys;
    let len = input.len();
    let mut random = Random::new(len as u64);
    let positions = cut(0..len, count).map(|interval| interval.start + random.below(interval.len()));
    let mut drawn: Vec<Rec> = match input {
        Input::Keys(range) => {
            positions.map(|position| Rec::at_depth(depth, keys.handle(range.start + position))).collect()
        }
        Input::Blocks(blocks) => {
            let mut block = 0;
            let mut before = 0;
            let find = |position: usize| {
                while position - before >= blocks[block].len() {
                    (before, block) = (before + blocks[block].len(), block + 1);
                }
                blocks[block][position - before]
            };
            positions.map(find).collect()
        }
    };
    specialised!(context, |keys, simd| InCacheSorter::read_words(keys, simd, &mut drawn, depth, true));
    let mut recs = drawn.clone();
    specialised!(context, |keys, simd| InCacheSorter::default().sort(
        keys,
        simd,
        Unsorted::Spare,
        [&mut recs, &mut drawn],
        depth,
        None
    ));
    recs.iter().map(|rec| context.key(rec.handle)).collect()
}
