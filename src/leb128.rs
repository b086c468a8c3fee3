//! Numbers in seven bits a byte, the lowest first; a set high bit means that more follow.

/// Writes a number at the start of `bytes`, and returns how many it took: ten at most.
#[inline(always)]
pub(crate) fn write(bytes: &mut [u8], mut number: u64) -> usize {
    let mut len = 0;
    while number >= 0x80 {
        (bytes[len], number, len) = (number as u8 | 0x80, number >> 7, len + 1);
    }
    bytes[len] = number as u8;
    len + 1
}

#[cfg(feature = "dict")]
#[inline(always)]
pub(crate) fn put(bytes: &mut Vec<u8>, number: u64) {
    let mut digits = [0; 10];
    let len = write(&mut digits, number);
    bytes.extend(digits.into_iter().take(len));
}

#[inline(always)]
pub(crate) fn take(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
