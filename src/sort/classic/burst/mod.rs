//! Burstsort, with the improvements of Sinha and Wirth's "Engineering Burstsort".
//!
//! Keys go down a trie into [`buckets`]. A full bucket *bursts* into a node with buckets of its
//! own. At the end each bucket, small enough for the cache, is sorted by multikey quicksort. With
//! `COPY`, buckets hold the keys' remaining bytes too, so that neither step reads the input again.

mod buckets;
mod layout;

use super::quicksort::{self, Task};
use super::{BURST, Part, read_words};
use crate::Result;
use crate::keys::simd::Portable;
use crate::keys::{AnyStore, Indexed, Rec, Store, prefetch_keys, tail};
use crate::tuning::{BURST_DEPTH, BURST_REARRANGEMENTS, BURST_SAMPLE_STEP};
use buckets::{Buckets, CHILD, ENTRIES};

/// At most this much of a key is copied. A copy of this length may be cut short.
const MAX_COPY: usize = 255;

struct Trie<'a, const COPY: bool> {
    buckets: Buckets,
    keys: AnyStore<'a>,
    /// The part's records in input order.
    input: &'a [Rec],
    /// The bytes at which a bucket bursts.
    limit: usize,
    /// The contents of one bucket.
    items: Vec<u8>,
}

/// A bucket's items: a position, then with `COPY` a length and that many bytes.
fn items<const COPY: bool>(mut bytes: &[u8]) -> impl Iterator<Item = (u32, &[u8])> + Clone {
    std::iter::from_fn(move || {
        let index = u32::from_ne_bytes(bytes.split_off(..4)?.try_into().ok()?);
        let len = if COPY { *bytes.split_off_first()? } else { 0 };
        Some((index, bytes.split_off(..len.into())?))
    })
}

impl<'a, const COPY: bool> Trie<'a, COPY> {
    fn key(&self, index: u32) -> &'a [u8] {
        self.keys.key_of(self.input[index as usize].handle)
    }

    /// Puts a key, whose bytes from here on are `rest`, into a bucket of `node`. Returns the
    /// bucket's entry if the bucket has grown to the limit.
    #[inline]
    fn store(&mut self, node: usize, index: u32, rest: &[u8]) -> Result<Option<usize>> {
        let entry = node * ENTRIES + rest.first().map_or(0, |&byte| 1 + usize::from(byte));
        let copy = if COPY { &tail(rest, 1)[..rest.len().saturating_sub(1).min(MAX_COPY)] } else { &[] };
        let grown = self.buckets.append(entry, 4 + usize::from(COPY) + copy.len(), |item| {
            item[..4].copy_from_slice(&index.to_ne_bytes());
            if COPY {
                item[4] = copy.len() as u8;
                item[5..].copy_from_slice(copy);
            }
        })?;
        Ok((grown >= self.limit && !rest.is_empty()).then_some(entry))
    }

    fn insert(&mut self, index: u32) -> Result<()> {
        let (key, mut node, mut depth) = (self.key(index), 0, 0);
        while let Some(child) =
            key.get(depth).and_then(|&byte| self.buckets.child(node * ENTRIES + 1 + usize::from(byte)))
        {
            (node, depth) = (child, depth + 1);
        }
        match self.store(node, index, &key[depth..])? {
            Some(entry) if depth < BURST_DEPTH => self.burst(entry, depth + 1),
            _ => Ok(()),
        }
    }

    #[cold]
    fn burst(&mut self, entry: usize, depth: usize) -> Result<()> {
        let mut bytes = std::mem::take(&mut self.items);
        self.buckets.take(entry, &mut bytes)?;
        let node = self.buckets.add_node()?;
        self.buckets.set(entry, CHILD | node as u64);
        for (count, (index, copy)) in items::<COPY>(&bytes).enumerate() {
            if !COPY && count % BURST == 0 {
                prefetch_keys(
                    &self.keys,
                    Portable,
                    items::<COPY>(&bytes[4 * count..])
                        .take(BURST)
                        .map(|(index, _)| (self.input[index as usize].handle, depth)),
                );
            }
            self.store(
                node,
                index,
                if COPY && copy.len() < MAX_COPY { copy } else { tail(self.key(index), depth) },
            )?;
        }
        self.items = bytes;
        Ok(())
    }
}

pub(super) fn sort<const COPY: bool>(Part { context, worker, recs, spare }: Part<'_, '_, '_>) -> Result<()> {
    let (options, len) = (context.tuning.burst, recs.len());
    let limit = context.tuning.burst_keys * if COPY { 32 } else { 4 };
    let mut input = context.call.scratch::<Rec>(len, worker.group)?;
    input.copy_from_slice(recs);
    let mut trie = Trie::<COPY> {
        buckets: Buckets::new(options, limit)?,
        keys: context.keys,
        input: &input,
        limit,
        items: Vec::new(),
    };
    if options.sampling {
        trie.limit = limit / BURST_SAMPLE_STEP;
        (0..len).step_by(BURST_SAMPLE_STEP).try_for_each(|index| trie.insert(index as u32))?;
        trie.buckets.clear();
        trie.limit = limit;
    }
    let between_layouts = len.div_ceil(BURST_REARRANGEMENTS + 1);
    for index in 0..len {
        if index % BURST == 0 {
            worker.check()?;
        }
        if options.veb_layout && index > 0 && index % between_layouts == 0 {
            layout::rearrange(&mut trie.buckets)?;
        }
        trie.insert(index as u32)?;
    }
    let _counted = context.call.reserve(trie.buckets.bytes())?;

    // Each open node's next entry, from the root down.
    let (mut path, mut position, mut lcp) = (vec![(0, 0)], 0, 0);
    let (mut bytes, mut buffer, mut tasks) = (Vec::new(), Vec::new(), Vec::new());
    while let Some((node, code)) = path.pop() {
        let (entry, depth) = (node * ENTRIES + code, path.len() + usize::from(code > 0));
        lcp = lcp.min(path.len());
        if code == ENTRIES {
            continue;
        }
        path.push((node, code + 1));
        if let Some(child) = trie.buckets.child(entry) {
            path.push((child, 0));
            continue;
        }
        trie.buckets.take(entry, &mut bytes)?;
        if bytes.is_empty() {
            continue;
        }
        worker.check()?;
        let members = || items::<COPY>(&bytes);
        let part = &mut recs[position..][..members().count()];
        part.iter_mut()
            .zip(members())
            .for_each(|(rec, (index, _))| *rec = Rec::at_depth(0, input[index as usize].handle));
        position += part.len();
        if code > 0 {
            // Sort what is left of the keys: their copies if those are whole.
            let mut rests: Vec<&[u8]> = crate::memory::huge_vec(part.len())?;
            rests.extend(members().map(|(index, copy)| {
                if COPY && copy.len() < MAX_COPY { copy } else { tail(trie.key(index), depth) }
            }));
            if !COPY && options.string_buffer {
                rests = buffered(&rests, &mut buffer)?;
            }
            let store = Indexed::of_slices(&rests);
            let handles: Vec<_> = part
                .iter_mut()
                .enumerate()
                .map(|(index, rec)| std::mem::replace(&mut rec.handle, store.handle(index)))
                .collect();
            read_words(AnyStore::Indexed(&store), part, 0);
            tasks.push(Task { range: 0..part.len(), depth: 0, lcp: 0 });
            quicksort::finish(AnyStore::Indexed(&store), worker, part, spare, &mut tasks)?;
            part.iter_mut().for_each(|rec| rec.handle = handles[store.position(rec.handle)]);
        }
        part.iter_mut().for_each(|rec| rec.set_depth(rec.depth() + depth));
        part[0].set_depth(std::mem::replace(&mut lcp, usize::MAX));
    }
    Ok(())
}

/// The same keys, the short ones as copies that lie side by side in `buffer`.
fn buffered<'a>(keys: &[&'a [u8]], buffer: &'a mut Vec<u8>) -> Result<Vec<&'a [u8]>> {
    buffer.clear();
    for burst in keys.chunks(BURST) {
        burst.iter().for_each(|key| crate::keys::prefetch_far(key.as_ptr()));
        buffer
            .try_reserve(BURST * MAX_COPY)
            .map_err(|_| crate::Error::OutOfMemory { bytes: buffer.len() })?;
        burst.iter().filter(|key| key.len() < MAX_COPY).for_each(|key| buffer.extend_from_slice(key));
    }
    let mut copies = &buffer[..];
    Ok(keys
        .iter()
        .map(|&key| (key.len() < MAX_COPY).then(|| copies.split_off(..key.len())).flatten().unwrap_or(key))
        .collect())
}
