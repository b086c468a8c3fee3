//! What only very large inputs reach with the real thresholds.

use super::*;
use crate::{Control, Stats};

fn has_carried(stats: &Stats) -> bool {
    stats.phases.iter().any(|&(name, _)| name == "carry")
}

/// Keys of which many tie on their first words. Some are equal, and some end inside others.
fn tying_keys(random: &mut Random, count: usize) -> Vec<Vec<u8>> {
    let key = |_| {
        let mut key = format!("{:03} shares a word or two {:x}", random.below(count / 5), random.below(9));
        key.truncate(pick(random, &[11, 20, 99, 99, 99]));
        key.into_bytes()
    };
    (0..count).map(key).collect()
}

#[test]
fn keys_that_tie_are_carried() {
    for cpus in [&[1][..], &[2], &[1, 2]] {
        let mut runtime = tiny(on_nodes(cpus));
        let mut carried = 0;
        for seed in 0..30 {
            let random = &mut Random::new(seed);
            vary(&mut runtime, random);
            runtime.settings.algorithm = Algorithm::Ps5;
            runtime.settings.tuning.trial_keys = 0;
            let mut keys = tying_keys(random, 3000);
            // This one outgrows a buffer, so its wave is sorted where it lies.
            keys[random.below(3000)].resize(pick(random, &[30, 60_000]), b'!');
            carried +=
                usize::from(has_carried(&check_sorts(&runtime, &slices(&keys), &format!("seed {seed}"))));
        }
        assert!(carried > 10, "{cpus:?}: {carried}");
    }
}

#[test]
fn keys_of_a_small_alphabet_are_packed_until_a_foreign_byte_shows() {
    let mut packed = 0;
    let mut escaped = 0;
    for seed in 0..60 {
        let random = &mut Random::new(seed);
        let mut runtime = tiny(on_nodes(pick(random, &[&[1][..], &[2], &[1, 2]])));
        vary(&mut runtime, random);
        runtime.settings.algorithm = Algorithm::Ps5;
        runtime.settings.tuning.trial_keys = 0;
        let symbols = pick(random, &[&b"ACGT"[..], b"\0\xFF", b"ACGNT", b"0123456789abcdef"]);
        // Half of the text is the least symbol, which looks like padding.
        let text: Vec<u8> =
            (0..600).map(|_| symbols[random.below(symbols.len()) * random.below(2)]).collect();
        let key = |_| {
            let mut key =
                text[random.below(400)..][..pick(random, &[0, 20, 32, 33, 64, 65, 66, 70, 140])].to_vec();
            key.extend((0..random.below(3)).map(|_| pick(random, symbols)));
            key
        };
        let mut keys: Vec<Vec<u8>> = (0..3000).map(key).collect();
        if seed % 2 == 0 {
            // It lies beyond what a probe reads of a key.
            keys[random.below(3000)] = [&text[..300], &[pick(random, b"!D~")]].concat();
        }
        let stats = check_sorts(&runtime, &slices(&keys), &format!("seed {seed}"));
        let has_packed = stats.phases.iter().any(|&(name, _)| name == "pack");
        *if seed % 2 == 0 { &mut escaped } else { &mut packed } += usize::from(has_packed);
    }
    assert!(packed > 10 && escaped > 10, "{packed}, {escaped}");
}

#[test]
fn carrying_yields_to_a_memory_limit() {
    let keys = tying_keys(&mut Random::new(1), 3000);
    let mut runtime = tiny(on_nodes(&[2]));
    runtime.settings.tuning.trial_keys = 0;
    assert!(has_carried(&runtime.argsort(&keys).unwrap().1));
    // So few buckets make waves that are too large for the real bound.
    let mut never = runtime.clone();
    never.settings.tuning.carried_parts = crate::tuning::Tuning::DEFAULT.carried_parts;
    let (expected, plain) = never.argsort(&keys).unwrap();
    let (order, limited) =
        runtime.with_control(Control::new().memory_limit(plain.peak_scratch)).argsort(&keys).unwrap();
    assert!(order == expected && !has_carried(&limited) && !has_carried(&plain));
}

#[test]
fn large_buckets_get_a_step_only_if_their_words_tie() {
    let random = &mut Random::new(2);
    let mut runtime = tiny(on_nodes(&[1]));
    (runtime.settings.tuning.local_keys, runtime.settings.tuning.carried_text) = (2, usize::MAX);
    let distinct: Vec<Vec<u8>> =
        (0..3000).map(|number| crate::random::mix(number).to_be_bytes().to_vec()).collect();
    let steps = [distinct, tying_keys(random, 3000)]
        .map(|keys| check_sorts(&runtime, &slices(&keys), "steps").counters.sequential_steps);
    assert!(steps[0] == 0 && steps[1] > 0, "{steps:?}");
}

#[test]
fn several_nodes_sort_within_the_memory_of_one() {
    let keys = recurring_keys(1_000_000);
    let mut expected: Vec<&str> = keys.iter().map(String::as_str).collect();
    let unsorted = expected.clone();
    let one = on_nodes(&[4]).build().unwrap().sort(&mut expected).unwrap().peak_scratch;
    let mut runtime = on_nodes(&[1; 4]).build().unwrap();
    let [short, ample] = [one, usize::MAX].map(|free| {
        runtime.settings.tuning.emulated_free = Some(free);
        let mut sorted = unsorted.clone();
        let stats = runtime.sort(&mut sorted).unwrap();
        assert!(sorted == expected);
        (stats.segments.len(), stats.peak_scratch)
    });
    assert!(short.0 == 1 && short.1 <= one && ample.0 == 4 && ample.1 > one, "{one}, {short:?}, {ample:?}");
}

#[cfg(feature = "arrow")]
mod tables {
    use std::sync::Arc;

    use arrow_array::cast::AsArray;
    use arrow_array::types::UInt64Type;
    use arrow_array::{Array, ArrayRef, StringArray, UInt64Array};

    use super::*;
    use crate::arrow::{Request, Sorter};
    use crate::tuning::tables::MOVED_ROWS;

    /// Packed keys in buckets that are split again, and columns that move by way of regions.
    #[test]
    fn every_level_is_reached() {
        let len = 9 * MOVED_ROWS + 1234;
        let orders: [fn(usize) -> u64; 4] = [
            |row| crate::random::mix(row as u64),
            |row| (row + 77) as u64 % 200_000,
            |row| !row as u64,
            |row| if row % 50_000 < 40_000 { row as u64 } else { crate::random::mix(row as u64) % 300_000 },
        ];
        let text = |row: usize| (!row.is_multiple_of(11)).then(|| row.to_string().repeat(row % 7));
        let texts: ArrayRef = Arc::new(StringArray::from_iter((0..len).map(text)));
        for (number, order) in orders.into_iter().enumerate() {
            let mut runtime = tiny(on_nodes([&[1][..], &[2, 1]][number % 2]));
            runtime.settings.tuning.pass_keys = 1 << 16;
            let limit = (number == 3).then_some(len / 2);
            let keys: ArrayRef = Arc::new(UInt64Array::from_iter_values((0..len).map(order)));
            let columns = vec![vec![keys], vec![texts.clone()]];
            let by = [(0, Default::default())];
            let sort = |call: &crate::runtime::Call<'_>| {
                Sorter::new(&runtime).sort_columns_in(call, columns, &by, 2, Request::sort(limit))
            };
            let (sorted, stats) = runtime.run(len, sort).unwrap();
            assert!(
                stats.counters.sequential_steps > 0
                    && stats.phases.iter().any(|phase| phase.0 == "route regions")
            );

            let mut rows: Vec<usize> = (0..len).collect();
            rows.sort_by_key(|&row| order(row));
            rows.truncate(limit.unwrap_or(len));
            assert!(
                sorted[0][0]
                    .as_primitive::<UInt64Type>()
                    .values()
                    .iter()
                    .copied()
                    .eq(rows.iter().map(|&row| order(row)))
            );
            let expected = StringArray::from_iter(rows.iter().map(|&row| text(row)));
            assert!(sorted[1][0].to_data() == expected.to_data(), "order {number}");
        }
    }
}
