//! Reading an input that only one thread can read, and sparing that thread all else.

use std::fs::File;
use std::io::Read;

use crate::load::{ReadError, read_fully};
use crate::runtime::Call;

/// What is read while the next as many bytes get their pages.
const PIECE: usize = 4 << 20;

/// Reads as `read_fully` does, with the workers taking the page faults.
pub(super) fn read(call: &Call<'_>, stream: &mut dyn Read, buffer: &mut [u8]) -> Result<usize, ReadError> {
    let touch =
        |pages: &mut [u8]| pages.iter_mut().step_by(4096).for_each(|byte| *std::hint::black_box(byte) = 0);
    let (mut pieces, mut len) = (buffer.chunks_mut(PIECE), 0);
    let mut next = pieces.next();
    next.as_deref_mut().into_iter().for_each(touch);
    while let Some(piece) = std::mem::replace(&mut next, pieces.next()) {
        let mut outcome = Ok(0);
        call.phase("read", 0, |caller| {
            for pages in next.iter_mut().flat_map(|next| next.chunks_mut(PIECE / 2)) {
                caller.spawn(0, move |_| {
                    touch(pages);
                    Ok(())
                });
            }
            outcome = read_fully(stream, piece);
        })
        .map_err(ReadError::Other)?;
        let read = outcome.map_err(ReadError::Io)?;
        len += read;
        if read < piece.len() {
            break;
        }
    }
    Ok(len)
}

/// The same for what may be a pipe. The descriptors that make a long read faster are not kept.
pub(super) fn read_pipe(call: &Call<'_>, file: &mut File, buffer: &mut [u8]) -> Result<usize, ReadError> {
    #[cfg(target_os = "linux")]
    if buffer.len() >= 1 << 20
        && let Ok(mut borrower) = super::pipe::Borrower::new(file)
    {
        return read(call, &mut borrower, buffer);
    }
    read(call, file, buffer)
}
