//! Copies of short strings.

/// Copies `len` bytes. Where both slices are long enough, it copies `STEP` bytes or twice as many instead,
/// which takes no call and seldom a wrong guess.
#[inline(always)]
pub(crate) fn copy_over<const STEP: usize>(to: &mut [u8], from: &[u8], len: usize) {
    if len <= 2 * STEP && to.len() >= 2 * STEP && from.len() >= 2 * STEP {
        to[..STEP].copy_from_slice(&from[..STEP]);
        if len > STEP {
            to[STEP..2 * STEP].copy_from_slice(&from[STEP..2 * STEP]);
        }
    } else {
        copy_exactly(to, from, len);
    }
}

/// Out of line, or the compiler would fold the short copies into the same call.
#[inline(never)]
fn copy_exactly(to: &mut [u8], from: &[u8], len: usize) {
    to[..len].copy_from_slice(&from[..len]);
}
