//! The sizes that a page claims for itself. The `parquet` crate allocates by them before it looks at the data, so one
//! damaged byte could take gigabytes.

use parquet::basic::Encoding;
use parquet::column::page::Page;

use crate::leb128;

/// Enough of a page's header for [`unpacked_bytes`].
pub(super) const HEADER_START_BYTES: usize = 12;

/// The size that a page's `header` claims for the page once it is decompressed.
pub(super) fn unpacked_bytes(mut header: &[u8]) -> Option<u64> {
    // In Thrift's compact form, this byte says that the next field follows, as a 32-bit integer times two.
    const NEXT_INTEGER: u8 = 0x15;
    let mut next_field = || {
        header = header.strip_prefix(&[NEXT_INTEGER])?;
        leb128::take(&mut header).map(|doubled| doubled / 2)
    };
    let _page_type = next_field()?;
    next_field()
}

/// Whether a `page` of delta-coded strings claims more lengths than it has entries. Its leaf has so many `level_kinds`:
/// definition levels, repetition levels, both or neither.
pub(super) fn has_too_many_lengths(page: &Page, level_kinds: usize) -> bool {
    // The second encoding has the lengths of the shared prefixes, and then those of the suffixes.
    let sequences = match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => return false,
    };
    let Some(mut rest) = values_of(page, level_kinds) else { return false };
    // The decoder refuses a sequence that is cut short.
    for _ in 0..sequences {
        let Some(header) = DeltaHeader::take(&mut rest) else { break };
        if header.count > page.num_values().into() {
            return true;
        } else if header.skip_blocks(&mut rest).is_none() {
            break;
        }
    }
    false
}

/// The bytes of a data page that follow its levels.
fn values_of(page: &Page, level_kinds: usize) -> Option<&[u8]> {
    match page {
        Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, .. } => {
            buf.get(*def_levels_byte_len as usize..)?.get(*rep_levels_byte_len as usize..)
        }
        // Each kind of levels has its length first, in four bytes.
        Page::DataPage { buf, def_level_encoding, .. }
            if level_kinds == 0 || *def_level_encoding == Encoding::RLE =>
        {
            (0..level_kinds).try_fold(&buf[..], |bytes, _| {
                let (len, rest) = bytes.split_first_chunk()?;
                rest.get(u32::from_le_bytes(*len) as usize..)
            })
        }
        _ => None,
    }
}

/// The start of a sequence of integers in Parquet's DELTA_BINARY_PACKED.
struct DeltaHeader {
    block_values: u64,
    miniblocks: u64,
    count: u64,
}

impl DeltaHeader {
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let header = Self {
            block_values: leb128::take(bytes)?,
            miniblocks: leb128::take(bytes)?,
            count: leb128::take(bytes)?,
        };
        let _first_value = leb128::take(bytes)?;
        Some(header)
    }

    /// Moves `bytes` past the sequence. A block has its least delta, each miniblock's width in bits, and the miniblocks
    /// that hold any value.
    fn skip_blocks(&self, bytes: &mut &[u8]) -> Option<()> {
        let miniblock_values = self.block_values.checked_div(self.miniblocks)?;
        let mut deltas_left = self.count.saturating_sub(1);
        while deltas_left > 0 {
            let _least_delta = leb128::take(bytes)?;
            for &bits in bytes.split_off(..usize::try_from(self.miniblocks).ok()?)? {
                if deltas_left > 0 {
                    let len = miniblock_values.checked_mul(bits.into())? / 8;
                    bytes.split_off(..usize::try_from(len).ok()?)?;
                    deltas_left = deltas_left.saturating_sub(miniblock_values);
                }
            }
        }
        Some(())
    }
}
