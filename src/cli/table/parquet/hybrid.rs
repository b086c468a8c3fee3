//! Parquet's hybrid of runs and bit-packing, for levels and dictionary codes.
//!
//! A LEB128 header with a lowest bit of 0 counts the repeats of the one value after it. With a 1, it counts groups of
//! eight values, packed from the lowest bit up. So `[5; 20]` and then `0, 1, 2, 3, 4, 5, 6, 7`, in three bits each, is
//! `28 05` and `03 88 C6 FA`.

use crate::leb128;

const GROUP: usize = 8;
/// As many groups as a header of one byte can count.
const MOST_GROUPS: usize = 63;
/// A shorter run takes more room than its values do when they are packed.
const LEAST_RUN_BITS: usize = 32;

/// Appends `values` that take so many `bits` each, from 1 to 16.
pub(super) fn encode(values: &[u16], bits: usize, bytes: &mut Vec<u8>) {
    let mut packed_from = 0;
    let mut next = 0;
    while let Some(group) = values[next..].first_chunk::<GROUP>() {
        if *group != [group[0]; GROUP] {
            next += GROUP;
            continue;
        }
        let len = values[next..].iter().take_while(|&&value| value == group[0]).count();
        if len * bits < LEAST_RUN_BITS {
            next += GROUP;
            continue;
        }
        pack(&values[packed_from..next], bits, bytes);
        run(group[0], len, bits, bytes);
        next += len;
        packed_from = next;
    }
    pack(&values[packed_from..], bits, bytes);
}

pub(super) fn run(value: u16, len: usize, bits: usize, bytes: &mut Vec<u8>) {
    leb128::put(bytes, 2 * len as u64);
    bytes.extend_from_slice(&value.to_le_bytes()[..bits.div_ceil(8)]);
}

/// The last group is filled up with zeros, which is allowed only at the end of all values.
fn pack(values: &[u16], bits: usize, bytes: &mut Vec<u8>) {
    for stretch in values.chunks(MOST_GROUPS * GROUP) {
        bytes.push((2 * stretch.len().div_ceil(GROUP) + 1) as u8);
        let (groups, rest) = stretch.as_chunks::<GROUP>();
        let mut last = [0; GROUP];
        last[..rest.len()].copy_from_slice(rest);
        for group in groups.iter().chain((!rest.is_empty()).then_some(&last)) {
            let half =
                |four: &[u16]| four.iter().rev().fold(0, |word, &value| word << bits | u64::from(value));
            let word = u128::from(half(&group[4..])) << (4 * bits) | u128::from(half(&group[..4]));
            let end = bytes.len() + bits;
            bytes.extend_from_slice(&word.to_le_bytes());
            bytes.truncate(end);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_example_is_encoded_as_drawn() {
        let mut bytes = Vec::new();
        super::encode(&Vec::from_iter([5; 20].into_iter().chain(0..8)), 3, &mut bytes);
        assert_eq!(bytes, [0x28, 0x05, 0x03, 0x88, 0xC6, 0xFA]);
    }
}
