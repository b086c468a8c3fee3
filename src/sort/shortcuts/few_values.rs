//! A short cut for small inputs of a handful of distinct keys: numbers the values, sorts those, and
//! moves each key once. On other inputs it gives up after a few keys.

use crate::random::MULTIPLIER;
use crate::tuning::{FEW_VALUES, FEW_VALUES_KEYS_PER_MISS, FEW_VALUES_PATIENCE};

const VACANT: u8 = u8::MAX;

/// Sorts stably, or returns `false` with the keys as they were.
pub(crate) fn sort(keys: &mut [&[u8]]) -> bool {
    let mut table = [VACANT; 256];
    let mut values = [&[][..]; FEW_VALUES];
    let mut counts = [0; FEW_VALUES];
    let mut distinct = 0;
    let mut misses = 0;
    let mut numbers = Vec::with_capacity(keys.len());
    for &key in &*keys {
        let mut slot = hash(key);
        let number = loop {
            let number = table[usize::from(slot)];
            if number != VACANT && values[usize::from(number)] == key {
                break number;
            }
            misses += 1;
            if misses > FEW_VALUES_PATIENCE + numbers.len() / FEW_VALUES_KEYS_PER_MISS {
                return false;
            } else if number == VACANT {
                let Some(value) = values.get_mut(distinct) else { return false };
                (*value, table[usize::from(slot)]) = (key, distinct as u8);
                distinct += 1;
                break table[usize::from(slot)];
            }
            slot = slot.wrapping_add(1);
        };
        counts[usize::from(number)] += 1;
        numbers.push(number);
    }
    let mut order: Vec<usize> = (0..distinct).collect();
    order.sort_unstable_by_key(|&number| values[number]);
    let mut next = counts;
    let mut end = 0;
    for number in order {
        (next[number], end) = (end, end + counts[number]);
    }
    let unsorted = keys.to_vec();
    for (key, number) in unsorted.into_iter().zip(numbers) {
        let next = &mut next[usize::from(number)];
        keys[std::mem::replace(next, *next + 1)] = key;
    }
    true
}

/// A key's hash. It takes only the length and three bytes, so that it need not branch on the length.
fn hash(key: &[u8]) -> u8 {
    let Some((&first, &last)) = key.first().zip(key.last()) else { return 0 };
    let bytes = u32::from_le_bytes([first, key[key.len() / 2], last, key.len() as u8]);
    (u64::from(bytes).wrapping_mul(MULTIPLIER) >> 56) as u8
}

#[cfg(test)]
#[test]
fn sorts_stably_or_changes_nothing() {
    let mut sorted = 0;
    for seed in 0..400 {
        let random = &mut crate::random::Random::new(seed);
        // New values keep coming, and many have the same hash.
        let rarity = 1 + random.below(300);
        let longest = 1 + random.below(8);
        let mut values: Vec<Vec<u8>> = Vec::new();
        let key = |index: usize| {
            if random.below(1 + rarity * 20 / (20 + index)) == 0 || values.is_empty() {
                values.push((0..random.below(longest)).map(|_| [0, 1, 0xFF][random.below(3)]).collect());
            }
            values[random.below(values.len())].clone()
        };
        let owned: Vec<Vec<u8>> = (0..seed as usize * 2).map(key).collect();
        let mut expected: Vec<&[u8]> = owned.iter().map(Vec::as_slice).collect();
        let mut found = expected.clone();
        if sort(&mut found) {
            expected.sort();
            sorted += 1;
        }
        assert!(found.iter().zip(&expected).all(|(&a, &b)| std::ptr::eq(a, b)), "seed {seed}");
    }
    assert!((50..390).contains(&sorted), "both outcomes must occur: {sorted}");

    let bytes: Vec<u8> = (0..=FEW_VALUES as u8).rev().collect();
    let mut keys: Vec<&[u8]> = bytes.chunks(1).flat_map(|key| [key; 50]).collect();
    assert!(!sort(&mut keys) && sort(&mut keys[50..]) && keys[50..].is_sorted());
}
