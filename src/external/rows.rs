//! Rows in memory. The engine sorts only slices of keys, so the rest of a row lies around its key.

#![allow(unsafe_code)]

use crate::api::Lengths;
use crate::keys::{least, prefetch_far};
use crate::runtime::Call;
use crate::{Error, Result};

/// Before a framed key, a byte each: the length of the frame's body, and where in the body the key
/// ends and the payload starts.
const SHORT_HEADER: usize = 3;
/// If those do not fit, or the count is not 1: [`LONG`], 32 bits each, the count, and [`LONG`].
const LONG_HEADER: usize = 22;
const LONG: u8 = u8::MAX;
/// Keys whose rows are prefetched at once.
const BURST: usize = 16;
/// How many keys before its use a burst starts.
const LEAD: usize = 32;

/// Readable bytes after the end of a bare line, so that it can be copied in whole steps.
pub(crate) const COPY_STEP: usize = 32;

/// `count` equal keys with equal payloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row<'a> {
    pub key: &'a [u8],
    pub payload: &'a [u8],
    pub count: u64,
}

/// Compares payloads. Most are empty, with a dangling address, on which the C library's masked
/// loads take a fault's worth of time.
#[inline(always)]
pub(crate) fn same_payload(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && (a.is_empty() || a == b)
}

/// Framed rows, one after another.
#[derive(Default)]
pub(crate) struct Frames {
    pub bytes: Vec<u8>,
    pub count: usize,
}

/// Makes room for `more` bytes, or reports that there is none.
#[inline]
pub(crate) fn reserve(bytes: &mut Vec<u8>, more: usize) -> Result<()> {
    bytes.try_reserve(more).map_err(|_| Error::OutOfMemory { bytes: bytes.len().saturating_add(more) })
}

/// The length of a row's key and payload together, if it is within `limit`.
#[inline]
pub(crate) fn body_len(len: usize, limit: u32) -> Result<u32> {
    u32::try_from(len).ok().filter(|&len| len <= limit).ok_or_else(|| {
        Error::Input(format!("a key with its line or payload takes {len} bytes; the limit is {limit}"))
    })
}

impl Frames {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }

    /// The most that the headers of `rows` rows take, if their counts are 1 and their bodies have
    /// `bytes` in all.
    pub fn headers_bound(rows: usize, bytes: usize) -> usize {
        rows * SHORT_HEADER + rows.min(bytes / usize::from(LONG)) * (LONG_HEADER - SHORT_HEADER)
    }

    #[cfg(feature = "cli")]
    #[inline]
    pub fn first(&self) -> Option<Row<'_>> {
        next_row(&mut &self.bytes[..])
    }

    #[inline]
    pub fn push(&mut self, row: Row<'_>) -> Result<()> {
        let len = row.key.len() + row.payload.len();
        body_len(len, u32::MAX)?;
        reserve(&mut self.bytes, LONG_HEADER + len)?;
        self.push_with(row.count, |bytes| {
            bytes.extend_from_slice(row.key);
            if !row.payload.is_empty() {
                bytes.extend_from_slice(row.payload);
            }
            (bytes.len() - row.payload.len(), bytes.len() - row.payload.len())
        })
    }

    /// `body` appends a key and a payload, which may overlap, and returns the positions at which
    /// the key ends and the payload starts.
    #[inline(always)]
    pub fn push_with(&mut self, count: u64, body: impl FnOnce(&mut Vec<u8>) -> (usize, usize)) -> Result<()> {
        self.bytes.extend_from_slice(&[0; SHORT_HEADER]);
        let start = self.bytes.len();
        let (key_end, payload_start) = body(&mut self.bytes);
        let fields = [self.bytes.len(), key_end, payload_start].map(|position| position.wrapping_sub(start));
        assert!(fields[1] <= fields[0] && fields[2] <= fields[0]);
        if fields[0] < usize::from(LONG) && count == 1 {
            self.bytes[start - SHORT_HEADER..start].copy_from_slice(&fields.map(|field| field as u8));
        } else {
            self.lengthen(start, fields, count)?;
        }
        self.count += 1;
        Ok(())
    }

    /// Gives the last frame, whose body is at `start`, a long header.
    fn lengthen(&mut self, start: usize, fields: [usize; 3], count: u64) -> Result<()> {
        const MORE: usize = LONG_HEADER - SHORT_HEADER;
        body_len(fields[0], u32::MAX)?;
        reserve(&mut self.bytes, MORE)?;
        let end = self.bytes.len();
        self.bytes.extend_from_slice(&[0; MORE]);
        self.bytes.copy_within(start..end, start + MORE);
        let header = &mut self.bytes[start - SHORT_HEADER..][..LONG_HEADER];
        header.fill(LONG);
        header[1..13].copy_from_slice(fields.map(|field| (field as u32).to_ne_bytes()).as_flattened());
        header[13..21].copy_from_slice(&count.to_ne_bytes());
        Ok(())
    }
}

/// The row under a header of either length. `body` gives the body, from its length.
#[inline(always)]
fn framed_row<'a>(header: &[u8], body: impl FnOnce(usize) -> &'a [u8]) -> Row<'a> {
    let ([len, key_end, payload_start], count) = match *header {
        [len, key_end, payload_start] => ([len, key_end, payload_start].map(usize::from), 1),
        _ => (
            std::array::from_fn(|index| u32::from_ne_bytes(header[1..].as_chunks().0[index]) as usize),
            u64::from_ne_bytes(header[13..].as_chunks().0[0]),
        ),
    };
    let body = body(len);
    Row { key: &body[..key_end], payload: &body[payload_start..], count }
}

/// Takes the first frame off `bytes`.
#[inline(always)]
fn next_row<'a>(bytes: &mut &'a [u8]) -> Option<Row<'a>> {
    let header = bytes.split_off(..if *bytes.first()? == LONG { LONG_HEADER } else { SHORT_HEADER })?;
    Some(framed_row(header, |len| bytes.split_off(..len).expect("a whole frame")))
}

/// The keys of the frames in `bytes`.
pub(crate) fn framed_keys(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    // `Batch::row` reads around a key.
    bytes.as_ptr().expose_provenance();
    std::iter::from_fn(move || next_row(&mut bytes).map(|row| row.key))
}

/// The keys of all `pieces`: each a group, a number of frames, and their bytes.
pub(crate) fn framed_index<'a>(
    call: &Call<'_>,
    pieces: &[(usize, usize, &'a [u8])],
) -> Result<Vec<&'a [u8]>> {
    // SAFETY: every slot is written, or the assertion fails.
    unsafe {
        call.concatenate("index", pieces, |&bytes, slots| {
            let written = slots.iter_mut().zip(framed_keys(bytes)).map(|(slot, key)| slot.write(key)).count();
            assert_eq!(written, slots.len());
        })
    }
}

/// What lies around a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// It is in a frame.
    Framed,
    /// It is a line, followed by its one-byte end and [`COPY_STEP`] more readable bytes.
    #[cfg(feature = "cli")]
    Bare,
    /// It is a line, followed by LF or CRLF. Its payload is the CR, if any.
    #[cfg(feature = "cli")]
    Crlf,
}

/// Keys with their rows, and perhaps their LCPs.
#[derive(Clone, Copy)]
pub(crate) struct Batch<'a> {
    pub keys: &'a [&'a [u8]],
    /// Empty if nobody asked. The first is against the last key of the batch before.
    pub lcps: Lengths<'a>,
    /// The first key equals the last key of the batch before.
    pub continues: bool,
    layout: Layout,
}

impl<'a> Batch<'a> {
    /// # Safety
    /// Around each key lies what `layout` says, in memory whose provenance was exposed.
    pub unsafe fn new(keys: &'a [&'a [u8]], lcps: Lengths<'a>, continues: bool, layout: Layout) -> Self {
        Self { keys, lcps, continues, layout }
    }

    /// Whether equal keys always have equal rows.
    pub fn is_bare(&self) -> bool {
        #[cfg(feature = "cli")]
        return self.layout == Layout::Bare;
        #[cfg(not(feature = "cli"))]
        false
    }

    #[inline(always)]
    pub fn row(&self, index: usize) -> Row<'a> {
        let key = self.keys[index];
        let around = std::ptr::with_exposed_provenance::<u8>(key.as_ptr().addr());
        match self.layout {
            // SAFETY: by the promise made to `new`, a header lies before the key, and its body starts at the key.
            Layout::Framed => unsafe {
                let (header, body) = (
                    |len| std::slice::from_raw_parts(around.sub(len), len),
                    |len| std::slice::from_raw_parts(around, len),
                );
                if *around.sub(1) == LONG {
                    framed_row(header(LONG_HEADER), body)
                } else {
                    framed_row(header(SHORT_HEADER), body)
                }
            },
            #[cfg(feature = "cli")]
            Layout::Bare => Row { key, payload: &[], count: 1 },
            #[cfg(feature = "cli")]
            Layout::Crlf => {
                // SAFETY: by the promise made to `new`, a line end follows the key.
                let next = unsafe { *around.add(key.len()) };
                Row { key, payload: if next == b'\r' { b"\r" } else { b"" }, count: 1 }
            }
        }
    }

    /// Appends bare lines with their ends, and returns how many: all of `indices`, or as many as
    /// bring `buffer` to `most` bytes.
    #[cfg(feature = "cli")]
    pub fn copy_lines(
        &self,
        indices: std::ops::Range<usize>,
        buffer: &mut Vec<u8>,
        most: usize,
    ) -> Result<usize> {
        assert!(self.is_bare());
        let lines = Self { keys: &self.keys[indices], ..*self };
        for (index, line) in lines.keys.iter().enumerate() {
            lines.look_ahead(index, false);
            reserve(buffer, line.len() + COPY_STEP)?;
            // SAFETY: the last step starts at or before the line's end. By the promise made to `new`
            // it can be read, and there is room for it.
            unsafe {
                let (from, to) = (
                    std::ptr::with_exposed_provenance::<u8>(line.as_ptr().addr()),
                    buffer.as_mut_ptr().add(buffer.len()),
                );
                // `black_box` keeps the compiler from turning the loop back into a call.
                let mut at = 0;
                while at <= line.len() {
                    to.add(at)
                        .cast::<[u8; COPY_STEP]>()
                        .write(std::hint::black_box(from.add(at)).cast::<[u8; COPY_STEP]>().read());
                    at += COPY_STEP;
                }
                buffer.set_len(buffer.len() + line.len() + 1);
            }
            if buffer.len() >= most {
                return Ok(index + 1);
            }
        }
        Ok(lines.keys.len())
    }

    /// Whether a key equals the one before. Needs the LCPs.
    #[inline(always)]
    pub fn repeats(&self, index: usize) -> bool {
        if index == 0 {
            self.continues
        } else {
            let lcp = self.lcps.get(index);
            lcp == self.keys[index].len() && lcp == self.keys[index - 1].len()
        }
    }

    /// To be called before each row is read: now and then, it prefetches a burst of later rows.
    /// See `prefetch_keys` for why in a burst.
    #[inline(always)]
    pub fn look_ahead(&self, index: usize, skips_repeats: bool) {
        if !index.is_multiple_of(BURST) {
            return;
        }
        let framed = self.layout == Layout::Framed;
        let coming = (index + LEAD..self.keys.len()).take(BURST);
        for key in
            coming.filter(|&index| !(skips_repeats && self.repeats(index))).map(|index| self.keys[index])
        {
            let (before, reach) = if framed {
                (SHORT_HEADER, SHORT_HEADER + key.len() + 16)
            } else {
                (0, key.len() | (COPY_STEP - 1))
            };
            let start = key.as_ptr().wrapping_sub(before);
            prefetch_far(start);
            prefetch_far(start.wrapping_add(least(reach, 64)));
            if reach > 64 {
                prefetch_far(start.wrapping_add(reach.min(128)));
            }
        }
    }
}
