//! Seeded keys of the kinds that break string sorters.

use super::oracle::pick;
use crate::random::Random;

/// Up to `most` keys. Each has an allocation of its own, so stability shows in the addresses.
pub(crate) fn awkward_keys(random: &mut Random, most: usize) -> Vec<Vec<u8>> {
    let bound = pick(random, &[4, 40, most, most]);
    let len = random.below(bound + 1);
    let every: Vec<u8> = (0..=255).collect();
    let alphabet =
        pick(random, &[&[0][..], &[0, 1], &[0, 0xFF], &[0xFF], &[0, b'a', 0xFE, 0xFF], b"ACGT", &every]);
    let text =
        |random: &mut Random, len: usize| -> Vec<u8> { (0..len).map(|_| pick(random, alphabet)).collect() };
    let longest = pick(random, &[1, 3, 9, 20, 80]);
    let stem_len = pick(random, &[0, 0, 1, 6, 7, 8, 33, 100, 2040, 4200]);
    let stem = text(random, stem_len);
    let kind = random.below(6);
    let mut keys: Vec<Vec<u8>> = Vec::new();
    for _ in 0..len.min(400_000 / (stem_len + 1)) {
        let length = random.below(longest + 1);
        let suffix = text(random, length);
        let earlier = if keys.is_empty() { &stem } else { &keys[random.below(keys.len())] };
        let mut key = match kind {
            0 => stem.clone(),
            1 => stem[..random.below(stem.len() + 1)].to_vec(),
            2 => [&earlier[..earlier.len() - random.below(earlier.len().min(12) + 1)], &suffix].concat(),
            3 if random.below(10) > 0 => earlier.clone(),
            4 => [&stem[..random.below(stem.len() + 1)], &suffix].concat(),
            _ => [&stem[..], &suffix].concat(),
        };
        // A key ends where its allocation does, so that AddressSanitizer sees a read past its end.
        key.reserve_exact(usize::from(key.is_empty()));
        key.shrink_to(1);
        keys.push(key);
    }
    match random.below(10) {
        0 => keys.sort(),
        1 => keys.sort_by(|a, b| b.cmp(a)),
        2 => {
            keys.sort_by(|a, b| b.cmp(a));
            keys.dedup();
        }
        3 => keys.chunks_mut(len / 3 + 1).for_each(<[_]>::sort),
        _ => {}
    }
    keys
}
