//! Turning sorted records into what callers asked for.

use super::lcps::Lcps;
use crate::context::{ArraySink, Context, Sink, Tee, specialised};
use crate::keys::simd::Simd;
use crate::keys::{Indexed, Rec, Store, code, prefetch_keys};
use crate::memory::Zeroable;

/// Records whose missing characters are prefetched together.
const CHARS_BATCH: usize = 128;

/// An integer that a call's positions fit into.
pub(crate) trait Position: Zeroable {
    fn narrow(position: usize) -> Self;
}

impl Position for usize {
    #[inline(always)]
    fn narrow(position: usize) -> Self {
        position
    }
}

#[cfg(feature = "arrow")]
impl Position for u32 {
    #[inline(always)]
    fn narrow(position: usize) -> Self {
        position as u32
    }
}

/// Writes the positions of the keys of an indexed store.
pub(super) fn index_sink<P: Position>(positions: &mut [P], store: &Indexed<'_>) -> impl Sink {
    ArraySink::new(positions, 1, |_, recs, positions| {
        positions.iter_mut().zip(recs).for_each(|(slot, rec)| *slot = P::narrow(store.position(rec.handle)));
    })
}

/// Runs `body` with `sink`, or with a sink that also fills `lcps`.
pub(super) fn with_lcps<R>(
    context: &Context<'_>,
    sink: &mut dyn Sink,
    lcps: Option<&mut Lcps>,
    body: impl FnOnce(&mut dyn Sink) -> R,
) -> R {
    let Some(lcps) = lcps else { return body(sink) };
    let (_, width) = lcps.all_chars();
    let (mut lengths, chars) = lcps.outputs(context.backend);
    let mut chars = chars_sink(context, chars, width);
    body(&mut Tee { main: sink, others: [&mut lengths, &mut chars], code_width: width })
}

/// Writes `width` cached characters for each key.
fn chars_sink(context: &Context<'_>, chars: &mut [u8], width: usize) -> impl Sink {
    ArraySink::new(chars, width, move |_, recs, out| {
        if width > 0 {
            specialised!(context, |keys, simd| write_chars(keys, simd, recs, width, out));
        }
    })
}

/// A code may hold fewer characters than its key has; those keys are read.
#[inline(always)]
fn write_chars(keys: &impl Store, simd: impl Simd, recs: &[Rec], width: usize, out: &mut [u8]) {
    for (recs, out) in recs.chunks(CHARS_BATCH).zip(out.chunks_mut(CHARS_BATCH * width)) {
        let mut chars = [0; CHARS_BATCH];
        let mut missing = [0u8; CHARS_BATCH];
        let mut count = 0;
        for (index, rec) in recs.iter().enumerate() {
            let known = code::complete_chars(rec.code(), width);
            (chars[index], missing[count]) = (known.unwrap_or(0), index as u8);
            count += usize::from(known.is_none());
        }
        let missing = missing[..count].iter().map(|&index| usize::from(index));
        prefetch_keys(
            keys,
            simd,
            missing.clone().map(|index| (recs[index].handle, code::lcp(recs[index].code()))),
        );
        for index in missing {
            chars[index] = simd.eight_at(keys.key(recs[index].handle), code::lcp(recs[index].code()));
        }
        // Each store of eight bytes is partly overwritten by the next.
        let mut packed = [0; CHARS_BATCH * code::MAX_CHARS + 8];
        for (index, chars) in chars[..recs.len()].iter().enumerate() {
            packed[index * width..][..8].copy_from_slice(&chars.to_be_bytes());
        }
        out.copy_from_slice(&packed[..out.len()]);
    }
}
