//! Brings the keys of many buckets out of a large text together, so that their ties are broken in cache.
//!
//! A bucket's keys lie scattered over the whole text. Once that has a gigabyte or more, reading one misses the page
//! tables' cache lines too, which costs far more than the key's own. So where most keys tie, the buckets are sorted in
//! *waves*. All workers first copy a wave's keys to a buffer, in about the order of their addresses, so that neighbours
//! share those lines. A bucket is then sorted by its copies alone.
//!
//! ```text
//! a copy:  | its length (4 bytes) | the key from its bucket's depth on |
//! ```
//!
//! The keys' handles go to an array of their own, in the same order. Keys of a small alphabet are
//! [packed](super::dense) on the way.

use std::ops::Range;

use super::dense::{Alphabet, ByteSet};
use crate::Result;
use crate::context::{Context, specialised};
use crate::keys::word::{Form, Plain};
use crate::keys::{Finder, Handle, Rec, Span, Spans, code, prefetch_keys};
use crate::random::MULTIPLIER;
use crate::runtime::{Call, Scratch, Worker};
use crate::sort::spans::SpanSorter;
use crate::tuning::{CARRIED_BURSTS_AHEAD, LONGEST_CARRIED, PROBED_KEYS, TIE_BURST};

/// The bytes before a copy. `haul` writes the copy's length there, and [`CopySorter`] replaces that by the copy's
/// number in the bucket.
const HEADER: usize = size_of::<u32>();
/// The bytes that a carried key takes beside those of the key itself.
const OVERHEAD: usize = HEADER + size_of::<Handle>();

/// A bucket's records in input order, and the bytes that its keys share.
pub(super) struct Cargo<'a> {
    pub blocks: Vec<&'a [Rec]>,
    pub depth: usize,
}

/// What some buckets say about all.
#[derive(Clone, Copy)]
pub(super) struct Probe {
    keys: usize,
    /// The keys whose words leave their order open.
    tied: usize,
    /// The bytes of all keys, and of their copies with their handles.
    bytes: usize,
    copied: usize,
    /// The bytes in the sampled keys' copies.
    seen: ByteSet,
}

impl Probe {
    /// Samples a bucket's keys, and counts how often their words occur in all of it.
    pub fn new(context: &Context<'_>, Cargo { blocks, depth }: &Cargo<'_>) -> Self {
        let keys: usize = blocks.iter().map(|block| block.len()).sum();
        let recs = || blocks.iter().copied().flatten();
        let sample: Vec<&Rec> = recs().step_by(keys.div_ceil(PROBED_KEYS)).collect();
        // A word that loses its slot to another counts as not tied. Few do.
        let mut slots = vec![(0, 0); 32 * PROBED_KEYS];
        let slot = |word: u64| (word.wrapping_mul(MULTIPLIER) >> (64 - (32 * PROBED_KEYS).ilog2())) as usize;
        sample.iter().for_each(|rec| slots[slot(rec.word)].0 = rec.word);
        for rec in recs() {
            let (word, count) = &mut slots[slot(rec.word)];
            *count += usize::from(*word == rec.word);
        }
        let ties = |word: u64| Plain::goes_on(word) && matches!(slots[slot(word)], (own, 2..) if own == word);
        let scaled = |of: &dyn Fn(&Rec) -> usize| {
            sample.iter().map(|rec| of(rec)).sum::<usize>().saturating_mul(keys) / sample.len()
        };
        let mut seen = ByteSet::default();
        for rec in &sample {
            let rest = &context.key(rec.handle)[*depth..];
            seen.add(&rest[..rest.len().min(LONGEST_CARRIED)]);
        }
        Self {
            seen,
            keys,
            tied: scaled(&|rec| ties(rec.word).into()),
            bytes: scaled(&|rec| context.key(rec.handle).len()),
            copied: scaled(&|rec| OVERHEAD + context.key(rec.handle).len() - depth),
        }
    }

    pub fn join(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            tied: self.tied + other.tied,
            bytes: self.bytes + other.bytes,
            copied: self.copied + other.copied,
            seen: self.seen.union(other.seen),
        }
    }

    pub fn most_keys_tie(&self) -> bool {
        2 * self.tied > self.keys
    }

    /// The alphabet of the sampled keys, if packing would make their copies smaller.
    pub fn alphabet(&self) -> Option<Alphabet> {
        let rest = self.copied.div_ceil(self.keys.max(1)).saturating_sub(OVERHEAD);
        self.seen.alphabet().filter(|alphabet| alphabet.packed_len(rest) < rest)
    }

    /// The mean bytes of a key and of its copy, if carrying pays for a text of so many `keys`.
    pub fn carried_bytes(&self, context: &Context<'_>, keys: usize) -> Option<[usize; 2]> {
        let [bytes, copied] = [self.bytes, self.copied].map(|bytes| bytes.div_ceil(self.keys.max(1)));
        let is_large = bytes.saturating_mul(keys) >= context.tuning.carried_text;
        (self.most_keys_tie() && is_large && copied <= LONGEST_CARRIED).then_some([bytes, copied])
    }
}

/// The memory that one task copies to.
pub(super) struct Cart<'c> {
    pub bytes: Scratch<'c, u8>,
    pub handles: Scratch<'c, Handle>,
}

impl<'c> Cart<'c> {
    /// Room on a `group`'s node for so many `keys`, whose copies and handles take `copy_bytes` on average.
    pub fn new(call: &'c Call<'c>, group: usize, keys: usize, copy_bytes: usize) -> Result<Self> {
        let bytes = keys * copy_bytes.saturating_sub(size_of::<Handle>());
        Ok(Self {
            bytes: call.scratch(bytes.min(u32::MAX as usize), group)?,
            handles: call.scratch(keys, group)?,
        })
    }
}

/// Where the copies and the handles of one block's keys lie in a cart.
#[derive(Clone)]
struct Stretch {
    bytes: Range<usize>,
    handles: Range<usize>,
}

/// One task's copies.
pub(super) struct Haul<'b> {
    bytes: &'b [u8],
    handles: &'b [Handle],
    /// For each bucket of the wave: where its copies lie, in input order.
    stretches: Vec<Vec<Stretch>>,
    /// If they are packed.
    alphabet: Option<Alphabet>,
}

/// Copies slice `number` of `slices` of each bucket of a `wave` to a `cart`. None if that is too small, or if a key has
/// a byte outside the `alphabet`.
pub(super) fn haul<'b>(
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    wave: &[Cargo<'_>],
    [number, slices]: [usize; 2],
    alphabet: Option<Alphabet>,
    cart: &'b mut Cart<'_>,
) -> Result<Option<Haul<'b>>> {
    // Keys mostly lie in their input order, so blocks that are equally far through their buckets lie close together.
    let mut order: Vec<(f32, usize, &[Rec])> = Vec::new();
    for (bucket, Cargo { blocks, .. }) in wave.iter().enumerate() {
        let own = blocks.len() * number / slices..blocks.len() * (number + 1) / slices;
        order.extend(own.map(|block| (block as f32 / blocks.len() as f32, bucket, blocks[block])));
    }
    order.sort_by(|a, b| a.0.total_cmp(&b.0));

    let buffer = &mut *cart.bytes;
    let mut stretches = vec![Vec::new(); wave.len()];
    let mut used = 0;
    let mut carried = 0;
    let bursts = order.iter().flat_map(|&(_, bucket, block)| {
        block.chunks(TIE_BURST).map(move |burst| (burst, wave[bucket].depth))
    });
    let mut coming = bursts.skip(CARRIED_BURSTS_AHEAD);
    for &(_, bucket, block) in &order {
        worker.check()?;
        let handles = carried..carried + block.len();
        let Some(places) = cart.handles.get_mut(handles.clone()) else { return Ok(None) };
        places.iter_mut().zip(block).for_each(|(place, rec)| *place = rec.handle);
        carried = handles.end;
        let start = used;
        let depth = wave[bucket].depth;
        let fits = specialised!(context, |keys, simd| {
            for burst in block.chunks(TIE_BURST) {
                if let Some((soon, depth)) = coming.next() {
                    prefetch_keys(keys, simd, soon.iter().map(|rec| (rec.handle, depth)));
                }
                for rec in burst {
                    let rest = &keys.key(rec.handle)[depth..];
                    let len = alphabet.map_or(rest.len(), |alphabet| alphabet.packed_len(rest.len()));
                    let Some((header, copy)) = buffer
                        .get_mut(used..used + HEADER + len)
                        .and_then(<[u8]>::split_first_chunk_mut::<HEADER>)
                    else {
                        return false;
                    };
                    *header = (len as u32).to_le_bytes();
                    match &alphabet {
                        None => copy.copy_from_slice(rest),
                        Some(alphabet) if alphabet.pack(simd, rest, copy) => {}
                        Some(_) => return false,
                    }
                    used += HEADER + len;
                }
            }
            true
        });
        if !fits {
            return Ok(None);
        }
        stretches[bucket].push(Stretch { bytes: start..used, handles });
    }
    Ok(Some(Haul { bytes: buffer, handles: &cart.handles, stretches, alphabet }))
}

/// Sorts buckets by their copies. It holds only reusable space.
#[derive(Default)]
pub(super) struct CopySorter {
    text: Vec<u8>,
    spans: Vec<Span>,
    handles: Vec<Handle>,
    alphabet: Option<Alphabet>,
    sorter: SpanSorter,
}

impl CopySorter {
    /// Its bytes for each key of the largest bucket, beside the copy: a span and two records.
    pub const KEY_BYTES: usize = size_of::<Span>() + 2 * size_of::<Rec>();

    /// Collects the copies of bucket `number` of a wave, unless they take more than `most` bytes.
    pub fn collect(&mut self, hauls: &[Haul<'_>], number: usize, most: usize) -> bool {
        let pieces = || {
            hauls.iter().flat_map(|haul| {
                let piece = |stretch: &Stretch| {
                    (&haul.bytes[stretch.bytes.clone()], &haul.handles[stretch.handles.clone()])
                };
                haul.stretches[number].iter().map(piece)
            })
        };
        let bytes: usize = pieces().map(|(copies, handles)| copies.len() + size_of_val(handles)).sum();
        if bytes > most.min(u32::MAX as usize) {
            return false;
        }
        self.alphabet = hauls[0].alphabet;
        self.text.clear();
        self.spans.clear();
        self.handles.clear();
        for (copies, handles) in pieces() {
            let mut at = self.text.len();
            self.text.extend_from_slice(copies);
            self.handles.extend_from_slice(handles);
            while let Some(header) = self.text[at..].first_chunk_mut() {
                let len = std::mem::replace(header, (self.spans.len() as u32).to_le_bytes());
                let span = Span { start: (at + HEADER) as u32, len: u32::from_le_bytes(len) };
                self.spans.push(span);
                at = span.range().end;
            }
        }
        // A word is read as eight bytes.
        self.text.extend_from_slice(&[0; 8]);
        true
    }

    /// Sorts the collected keys, which were copied from `depth` on, into `recs`. With a `width`, all but the first get
    /// their codes.
    pub fn sort(&mut self, context: &Context<'_>, depth: usize, width: Option<usize>, recs: &mut [Rec]) {
        let text = Spans { text: &self.text, scattered: true };
        // The characters of a packed key are not the key's own.
        let copies_width = width.map(|width| if self.alphabet.is_some() { 0 } else { width });
        let sorted = self.sorter.sort(context.backend, text, &self.spans, 0, copies_width);
        for (index, (rec, copy)) in recs.iter_mut().zip(sorted).enumerate() {
            let header = *self.text[..copy.handle.start as usize].last_chunk().expect("a header");
            let handle = self.handles[u32::from_le_bytes(header) as usize];
            let code = match (width.filter(|_| index > 0), &self.alphabet) {
                (None, _) => 0,
                (Some(_), None) => code::deepen(copy.code(), depth),
                (Some(width), Some(alphabet)) => {
                    let (previous, packed) = (text.key(sorted[index - 1].handle), text.key(copy.handle));
                    code::deepen(alphabet.code(previous, packed, code::lcp(copy.code()), width), depth)
                }
            };
            *rec = Rec::coded(code, handle);
        }
    }
}
