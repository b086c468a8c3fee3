//! Aoe's double array, built one key at a time: the baseline of the paper on two-level partitioning.
//!
//! A child lies at its parent's BASE plus its code, and its CHECK names that parent. When that place is taken, one of
//! the two parents moves all its children. `X_CHECK` finds it a new base by trying one after another. Those *probes*
//! grow with the square of an array's keys, which is the cost that partitioning cuts.

use super::results::seconds;
use crate::dict::{Dictionary, greedy_merge, lower_partitions};
use crate::{Error, Result, Runtime};

/// Unit 0 is not used, so that a CHECK of 0 can mean a free unit.
const ROOT: usize = 1;
/// Code 1 ends a key, and a byte's code is its value plus 2.
const CODES: std::ops::Range<usize> = 1..258;

fn code_at(key: &[u8], depth: usize) -> usize {
    key.get(depth).map_or(1, |&byte| usize::from(byte) + 2)
}

#[derive(Clone, Copy)]
enum Base {
    Inner(usize),
    /// The number of the only key below. The rest of that key stands for the paper's TAIL.
    Leaf(usize),
}

struct DoubleArray<'k> {
    keys: &'k [&'k [u8]],
    base: Vec<Base>,
    /// Each unit's parent, or 0 if the unit is free.
    check: Vec<u32>,
    probes: u64,
}

impl<'k> DoubleArray<'k> {
    /// `keys` are distinct.
    fn build(keys: &'k [&'k [u8]]) -> Self {
        let mut array =
            Self { keys, base: vec![Base::Inner(1); ROOT + 1], check: vec![u32::MAX; ROOT + 1], probes: 0 };
        (0..keys.len()).for_each(|number| array.insert(number));
        array
    }

    fn parent(&self, unit: usize) -> usize {
        self.check.get(unit).map_or(0, |&parent| parent as usize)
    }

    fn set(&mut self, unit: usize, parent: usize, base: Base) {
        let len = self.check.len().max(unit + 1);
        self.check.resize(len, 0);
        self.base.resize(len, Base::Inner(0));
        self.check[unit] = parent as u32;
        self.base[unit] = base;
    }

    /// A unit's base, and the codes of its children.
    fn children(&self, unit: usize) -> (usize, Vec<usize>) {
        let Base::Inner(base) = self.base[unit] else { return (0, Vec::new()) };
        (base, CODES.filter(|code| self.parent(base + code) == unit).collect())
    }

    /// The least base from `first` on at which all `codes` find free units.
    fn x_check(&mut self, first: usize, codes: &[usize]) -> usize {
        let mut base = first;
        while codes.iter().any(|code| self.parent(base + code) != 0) {
            base += 1;
        }
        self.probes += (base - first) as u64;
        base
    }

    /// The last unit on a key's path, and its depth.
    fn descend(&self, key: &[u8]) -> (usize, usize) {
        let mut unit = ROOT;
        let mut depth = 0;
        while let Base::Inner(base) = self.base[unit]
            && self.parent(base + code_at(key, depth)) == unit
        {
            unit = base + code_at(key, depth);
            depth += 1;
        }
        (unit, depth)
    }

    fn find(&self, key: &[u8]) -> Option<usize> {
        let Base::Leaf(number) = self.base[self.descend(key).0] else { return None };
        (self.keys[number] == key).then_some(number)
    }

    fn insert(&mut self, number: usize) {
        let key = self.keys[number];
        let (mut unit, mut depth) = self.descend(key);
        // A leaf moves down, one unit a byte, until the two keys part.
        while let Base::Leaf(other) = self.base[unit] {
            let codes = [code_at(self.keys[other], depth), code_at(key, depth)];
            let base = self.x_check(1, &codes);
            self.base[unit] = Base::Inner(base);
            self.set(base + codes[0], unit, Base::Leaf(other));
            if codes[0] == codes[1] {
                unit = base + codes[0];
                depth += 1;
            }
        }
        let code = code_at(key, depth);
        let (base, own) = self.children(unit);
        if let rival @ 1.. = self.parent(base + code) {
            // The parent with fewer children moves. That may move `unit` itself.
            if own.len() + 1 < self.children(rival).1.len() {
                self.relocate(unit, Some(code))
            } else {
                self.relocate(rival, None)
            }
            unit = self.descend(key).0;
        }
        self.set(self.children(unit).0 + code, unit, Base::Leaf(number));
    }

    /// Moves a unit's children to a base that has room for an `extra` one.
    fn relocate(&mut self, parent: usize, extra: Option<usize>) {
        let (old, codes) = self.children(parent);
        let new = self.x_check(old, &codes.iter().copied().chain(extra).collect::<Vec<_>>());
        self.base[parent] = Base::Inner(new);
        for code in codes {
            let (base, grandchildren) = self.children(old + code);
            grandchildren.into_iter().for_each(|below| self.check[base + below] = (new + code) as u32);
            self.set(new + code, parent, self.base[old + code]);
            self.check[old + code] = 0;
        }
    }
}

/// A table of the build times of about `most` evenly spaced `keys`, which are sorted and distinct.
pub(super) fn compare(runtime: &Runtime, keys: &[&[u8]], most: usize, partitions: usize) -> Result<String> {
    let keys: Vec<&[u8]> = keys.iter().copied().step_by(keys.len().div_ceil(most).max(1)).collect();
    let lower: Vec<Vec<&[u8]>> = keys.chunk_by(|a, b| a.first() == b.first()).map(<[_]>::to_vec).collect();
    let mut upper = vec![Vec::new(); partitions];
    let groups = greedy_merge(&lower.iter().map(Vec::len).collect::<Vec<_>>(), partitions);
    groups.into_iter().zip(&lower).for_each(|(group, keys)| upper[group].extend(keys));
    let recut = lower_partitions(&keys, partitions).into_iter().map(|ranks| keys[ranks].to_vec()).collect();

    let mut table = format!(
        "| {} keys, {} threads | arrays | build s | times one array | million probes |\n|---|--:|--:|--:|--:|\n",
        keys.len(),
        runtime.threads()
    );
    let mut single = None;
    let mut row = |name: &str, arrays: String, time: f64, probes: String| {
        table += &format!(
            "| {name} | {arrays} | {time:.3} | {:.1} | {probes} |\n",
            *single.get_or_insert(time) / time
        );
    };
    let methods = [
        ("one array", vec![keys.clone()]),
        ("UP-DA", upper),
        ("LP-DA", lower),
        ("LP-DA, heavy partitions cut again", recut),
    ];
    for (name, sets) in methods {
        let call = runtime.call(true)?;
        let (time, arrays) = seconds(|| {
            call.map("build", 0, sets.iter().map(|set| (0, set)), |_, set| Ok(DoubleArray::build(set)))
        });
        let arrays = arrays?;
        if !arrays
            .iter()
            .all(|array| array.keys.iter().enumerate().all(|(number, key)| array.find(key) == Some(number)))
        {
            return Err(Error::Input(format!("{name} lost a key")));
        }
        let probes: u64 = arrays.iter().map(|array| array.probes).sum();
        row(name, arrays.len().to_string(), time, format!("{:.1}", probes as f64 / 1e6));
    }
    let (time, built) = seconds(|| Dictionary::builder().partitions(partitions).build(runtime, &keys));
    built?;
    row("the bulk build", String::new(), time, String::new());
    Ok(table)
}

#[cfg(test)]
#[test]
fn inserted_keys_are_found_and_others_are_not() {
    let mut probes = 0;
    for seed in 0..60 {
        let random = &mut crate::random::Random::new(seed);
        let mut keys = crate::testing::inputs::awkward_keys(random, 300);
        keys.iter_mut().for_each(|key| key.truncate(40));
        keys.sort();
        keys.dedup();
        keys.sort_by_cached_key(|_| random.below(1000));
        let keys: Vec<&[u8]> = keys.iter().map(Vec::as_slice).collect();
        let (present, absent) = keys.split_at(keys.len() / 2);
        let array = DoubleArray::build(present);
        assert!((0..present.len()).all(|number| array.find(present[number]) == Some(number)), "seed {seed}");
        assert!(absent.iter().all(|key| array.find(key).is_none()), "seed {seed}");
        probes += array.probes;
    }
    assert!(probes > 1000, "{probes}");
}
