//! Rows in memory. The engine sorts only slices of keys, so the rest of a row lies around its key.

use crate::keys::prefetch_far;
use crate::runtime::Call;
use crate::{Error, Result};

/// Before a framed key: the length of the frame's body, where in the body the key ends and the
/// payload starts, and the count.
pub(crate) const HEADER: usize = 20;
/// Keys whose rows are prefetched at once.
pub(crate) const BURST: usize = 64;

/// Readable bytes after the end of a bare line, so that it can be copied in whole steps.
#[cfg(feature = "cli")]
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

    #[cfg(feature = "cli")]
    #[inline]
    pub fn first(&self) -> Option<Row<'_>> {
        let (header, body) = self.bytes.split_first_chunk()?;
        Some(framed_row(header, &body[..field(header, 0)]))
    }

    #[inline]
    pub fn push(&mut self, row: Row<'_>) -> Result<()> {
        let len = row.key.len() + row.payload.len();
        body_len(len, u32::MAX)?;
        reserve(&mut self.bytes, HEADER + len)?;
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
    #[inline]
    pub fn push_with(&mut self, count: u64, body: impl FnOnce(&mut Vec<u8>) -> (usize, usize)) -> Result<()> {
        self.bytes.extend_from_slice(&[0; HEADER]);
        let start = self.bytes.len();
        let (key_end, payload_start) = body(&mut self.bytes);
        let len = body_len(self.bytes.len() - start, u32::MAX)?;
        assert!(
            (start..=self.bytes.len()).contains(&key_end)
                && (start..=self.bytes.len()).contains(&payload_start)
        );
        let header = &mut self.bytes[start - HEADER..start];
        header[..4].copy_from_slice(&len.to_ne_bytes());
        header[4..8].copy_from_slice(&((key_end - start) as u32).to_ne_bytes());
        header[8..12].copy_from_slice(&((payload_start - start) as u32).to_ne_bytes());
        header[12..].copy_from_slice(&count.to_ne_bytes());
        self.count += 1;
        Ok(())
    }
}

#[inline(always)]
fn field(header: &[u8; HEADER], index: usize) -> usize {
    u32::from_ne_bytes(header.as_chunks().0[index]) as usize
}

#[inline(always)]
fn framed_row<'a>(header: &[u8; HEADER], body: &'a [u8]) -> Row<'a> {
    let count = header.last_chunk().map_or(0, |&count| u64::from_ne_bytes(count));
    Row { key: &body[..field(header, 1)], payload: &body[field(header, 2)..], count }
}

/// The keys of the frames in `bytes`.
pub(crate) fn framed_keys(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    // `Layout::row` reads around a key.
    bytes.as_ptr().expose_provenance();
    std::iter::from_fn(move || {
        let (header, rest) = bytes.split_first_chunk()?;
        let body;
        (body, bytes) = rest.split_at(field(header, 0));
        Some(&body[..field(header, 1)])
    })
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
    pub lcps: &'a [usize],
    /// The first key equals the last key of the batch before.
    pub continues: bool,
    layout: Layout,
}

impl<'a> Batch<'a> {
    /// # Safety
    /// Around each key lies what `layout` says, in memory whose provenance was exposed.
    pub unsafe fn new(keys: &'a [&'a [u8]], lcps: &'a [usize], continues: bool, layout: Layout) -> Self {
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
                let header: &[u8; HEADER] = &*around.sub(HEADER).cast();
                framed_row(header, std::slice::from_raw_parts(around, field(header, 0)))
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
        let lines = &self.keys[indices];
        for (index, line) in lines.iter().enumerate() {
            if index % (BURST / 2) == 0 {
                for coming in lines.iter().skip(index + BURST / 2).take(BURST / 2) {
                    prefetch_far(coming.as_ptr());
                    prefetch_far(coming.as_ptr().wrapping_add((coming.len() | (COPY_STEP - 1)).min(64)));
                    if coming.len() >= 64 {
                        prefetch_far(coming.as_ptr().wrapping_add((coming.len() | (COPY_STEP - 1)).min(128)));
                    }
                }
            }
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
        Ok(lines.len())
    }

    /// Whether a key equals the one before. Needs the LCPs.
    #[inline(always)]
    pub fn repeats(&self, index: usize) -> bool {
        if index == 0 {
            self.continues
        } else {
            self.lcps[index] == self.keys[index].len() && self.lcps[index] == self.keys[index - 1].len()
        }
    }

    /// Prefetches the rows at `indices`; see `prefetch_keys` for why in a burst.
    #[inline]
    pub fn prefetch(&self, indices: impl Iterator<Item = usize>) {
        let framed = self.layout == Layout::Framed;
        for key in indices.map(|index| self.keys[index]) {
            let (before, reach) = if framed { (HEADER, HEADER + key.len() + 32) } else { (0, key.len()) };
            let start = key.as_ptr().wrapping_sub(before);
            prefetch_far(start);
            prefetch_far(start.wrapping_add(reach.min(64)));
            if reach > 64 {
                prefetch_far(start.wrapping_add(reach.min(128)));
            }
        }
    }
}
