use super::partition::greedy_merge;
use super::*;
use crate::random::Random;
use crate::testing::inputs::awkward_keys;
use crate::testing::oracle::{on_nodes, pick, tiny};

#[test]
fn every_query_matches_a_sorted_list() {
    let runtime = tiny(on_nodes(&[2, 1]));
    let alone = tiny(on_nodes(&[1]));
    for seed in 0..250 {
        let random = &mut Random::new(seed);
        let keys = awkward_keys(random, 500);
        let builder = Dictionary::builder()
            .layout(pick(random, &[Layout::Lower, Layout::Upper]))
            .partitions(pick(random, &[1, 2, 8, 64]));
        let dictionary =
            Dictionary::from_bytes(builder.build(&runtime, &keys).unwrap().as_bytes().to_vec()).unwrap();
        let mut sorted = keys.clone();
        sorted.sort();
        sorted.dedup();
        assert!(dictionary.as_bytes() == builder.build(&alone, &sorted).unwrap().as_bytes(), "seed {seed}");
        assert!(
            dictionary.keys(0..usize::MAX).eq(sorted.iter().cloned()) && dictionary.len() == sorted.len(),
            "seed {seed}"
        );

        let mut queries = vec![Vec::new(), vec![0], vec![0xFF]];
        for key in keys.iter().take(25) {
            queries.extend([
                key.clone(),
                key[..random.below(key.len() + 1)].to_vec(),
                [&key[..], &[pick(random, &[0, 1, b'A'])]].concat(),
                // It may differ only in a byte that the trie skips.
                key.iter()
                    .zip((0..).map(|at| at == key.len() / 2))
                    .map(|(byte, flip)| byte ^ u8::from(flip))
                    .collect(),
            ]);
        }
        let ranks: Vec<_> = queries.iter().map(|query| sorted.binary_search(query).ok()).collect();
        assert_eq!(dictionary.ranks(&runtime, &queries).unwrap(), ranks, "seed {seed}");
        for query in queries.iter().take(20) {
            assert!(
                dictionary
                    .ranks_with_prefix(query)
                    .eq((0..sorted.len()).filter(|&rank| sorted[rank].starts_with(query))),
                "seed {seed}"
            );
            let prefixes: Vec<_> = sorted
                .iter()
                .zip(0..)
                .filter(|(key, _)| query.starts_with(key))
                .map(|(key, rank)| (key.len(), rank))
                .collect();
            assert_eq!(dictionary.prefixes_of(query), prefixes, "seed {seed}");
        }
    }
}

/// Example 1 of the paper on two-level partitioning.
#[test]
fn the_papers_greedy_merge() {
    let sizes = [100, 80, 65, 60, 55, 20, 10];
    let assigned = greedy_merge(&sizes, 3);
    let mut totals = [0; 3];
    assigned.iter().zip(sizes).for_each(|(&group, size)| totals[group] += size);
    assert_eq!((assigned, totals), (vec![0, 1, 2, 2, 1, 0, 0], [130, 135, 125]));
    assert_eq!(totals.iter().max().unwrap() - totals.iter().min().unwrap(), 10);
}

#[test]
fn long_shared_prefixes_are_balanced_and_cheap() {
    let runtime = on_nodes(&[2]).build().unwrap();
    let urls: Vec<String> = (0..50_000)
        .map(|number| format!("https://example.org/{}/{number}", (crate::random::mix(number) % 1000).pow(3)))
        .collect();
    let sizes = Dictionary::builder().partitions(8).build(&runtime, &urls).unwrap().partition_sizes();
    assert!(sizes.len() == 8 && sizes.iter().all(|&size| size * 8 * 10 <= 50_000 * 11), "{sizes:?}");

    // Longer than one node skips. One partition keeps each key whole; more share the prefix.
    let long: Vec<Vec<u8>> = (0..3).map(|last| [vec![b'p'; 9 << 20], vec![last]].concat()).collect();
    for (partitions, copies) in [(1, 3), (8, 1)] {
        let dictionary = Dictionary::builder().partitions(partitions).build(&runtime, &long).unwrap();
        assert!(
            dictionary.rank(&long[1]) == Some(1)
                && dictionary.key(1).as_ref() == Some(&long[1])
                && dictionary.as_bytes().len() < copies * (9 << 20) + 10_000
        );
    }
}

#[test]
fn limits_are_refused() {
    let runtime = tiny(on_nodes(&[2]));
    let mut builder = Dictionary::builder().partitions(1).layout(Layout::Upper);
    builder.limit = 600;
    let refusal = |keys: Vec<String>| builder.build(&runtime, &keys).unwrap_err().to_string();
    assert!(refusal(vec!["k".repeat(600)]).contains("shorter than 600"));
    assert!(refusal((0..600).map(|number| number.to_string()).collect()).contains("fewer than 600 keys"));
    assert!(refusal(vec!["k\0".into(), "k~".into()]).contains("at most 600 units"));
    assert!(refusal(vec!["a".repeat(400), "b".repeat(400)]).contains("at most 600 units"));
    assert!(Dictionary::builder().partitions(0).build(&runtime, &["a"]).is_err());
}

/// The keys of `tests/fixtures/dictionary-v1.bin`, which must never change.
fn fixture_keys() -> Vec<Vec<u8>> {
    let named = [&b""[..], b"\0", b"\0\0", b"a", b"ab", b"abc", &[b'l'; 200], b"\xFF"].map(<[u8]>::to_vec);
    let mut keys: Vec<_> = (0..100)
        .map(|number| format!("https://example.org/{}", number * 37).into_bytes())
        .chain(named)
        .collect();
    keys.sort();
    keys
}

pub(super) const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/dictionary-v1.bin");

pub(super) fn check_fixture(dictionary: &Dictionary) {
    assert!(dictionary.keys(0..usize::MAX).eq(fixture_keys()));
    assert!(fixture_keys().iter().enumerate().all(|(rank, key)| dictionary.rank(key) == Some(rank)));
    let folder = tempfile::tempdir().unwrap();
    dictionary.save(folder.path().join("copy")).unwrap();
    assert!(std::fs::read(folder.path().join("copy")).unwrap() == dictionary.as_bytes());
}

#[test]
fn version_1_files_open() {
    check_fixture(&Dictionary::read(FIXTURE).unwrap());
}

#[test]
fn damage_is_an_error_and_never_a_crash() {
    let bytes = std::fs::read(FIXTURE).unwrap();
    let mut opened = 0;
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (crate::random::mix(at as u64) % 8);
        assert!(
            Dictionary::from_bytes(bytes[..at].to_vec()).is_err()
                && Dictionary::from_bytes(changed.clone()).is_err(),
            "byte {at}"
        );
        opened += usize::from(exercise(changed));
    }
    assert!(opened > bytes.len() / 4 && opened < bytes.len());
    let future = [&bytes[..8], &[2], &bytes[9..]].concat();
    assert!(Dictionary::from_bytes(future).unwrap_err().to_string().contains("format version 2"));
}
