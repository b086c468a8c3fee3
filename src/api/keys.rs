//! Borrowed keys in any layout, for the calls that move nothing.

#![allow(unsafe_code)]

use std::fmt;
use std::marker::PhantomData;

use super::slices::as_slices;
use crate::keys::{Indexed, KeyFunction, Lookup};
use crate::memory::cast;
use crate::{Error, Result};

/// An integer type that a column's offsets can have.
pub trait Offset: sealed::Offset {}

mod sealed {
    pub trait Offset: Copy + Send + Sync + crate::memory::Pod + TryFrom<usize> + 'static {
        /// The value, or a huge one if it is negative.
        fn position(self) -> u64;
    }
}

macro_rules! offsets {
    ($($integer:ty),*) => {$(
        impl Offset for $integer {}
        impl sealed::Offset for $integer {
            #[inline]
            fn position(self) -> u64 {
                self as u64
            }
        }
    )*};
}
offsets!(i32, u32, i64, u64, usize);

enum KeySource<'a> {
    Direct(Lookup<'a>),
    Function(Box<dyn KeyFunction + 'a>),
}

/// The keys of an [`argsort`](crate::Runtime::argsort). A slice, array or vector of anything that
/// is `AsRef<[u8]>` converts into it.
///
/// ```
/// use numasort::Keys;
///
/// let column = Keys::column(&[0u32, 4, 7, 12], b"pearfigapple");
/// assert_eq!(numasort::argsort(column), [2, 1, 0]);
///
/// let rows = [("b", 1), ("a", 2)];
/// assert_eq!(numasort::argsort(Keys::by(&rows, |row| row.0.as_bytes())), [1, 0]);
/// ```
pub struct Keys<'a> {
    source: KeySource<'a>,
    len: usize,
    /// The address and stride of the array that finding a key reads.
    entries: (usize, usize),
}

impl<'a> Keys<'a> {
    fn new<T>(source: KeySource<'a>, len: usize, entries: *const T) -> Self {
        Self { source, len, entries: (entries.addr(), size_of::<T>()) }
    }

    /// A borrowed key of each element.
    pub fn by<T: Sync>(elements: &'a [T], key: impl Fn(&'a T) -> &'a [u8] + Sync + 'a) -> Self {
        Self::new(
            KeySource::Function(Box::new((move |index: usize| key(&elements[index]), PhantomData))),
            elements.len(),
            elements.as_ptr(),
        )
    }

    /// The keys `key(0)` to `key(len - 1)`.
    pub fn from_fn(len: usize, key: impl Fn(usize) -> &'a [u8] + Sync + 'a) -> Self {
        Self::new(KeySource::Function(Box::new((key, PhantomData))), len, &())
    }

    /// A column in which key `i` is `bytes[offsets[i]..offsets[i + 1]]`.
    ///
    /// The call that uses it checks the offsets, and fails if they decrease or pass the bytes.
    pub fn column<O: Offset>(offsets: &'a [O], bytes: &'a [u8]) -> Self {
        let lookup = match size_of::<O>() {
            4 => Lookup::Offsets32(cast(offsets), bytes),
            8 => Lookup::Offsets64(cast(offsets), bytes),
            _ => unreachable!("an offset has 32 or 64 bits"),
        };
        // A negative 32-bit offset must not pass for one above 2 GiB.
        let lookup = match lookup {
            Lookup::Offsets32(offsets, bytes) if O::try_from(1 << 31).is_err() => {
                Lookup::Offsets32(offsets, &bytes[..bytes.len().min(i32::MAX as usize)])
            }
            other => other,
        };
        Self::new(KeySource::Direct(lookup), offsets.len().saturating_sub(1), offsets.as_ptr())
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Runs `body` on the keys as the sort sees them, once a column's offsets are checked. `body` must not let a
    /// handle leave, nor use a handle of another store.
    pub(crate) fn with_store<R>(
        &self,
        call: &crate::runtime::Call<'_>,
        body: impl FnOnce(&Indexed<'_>) -> Result<R>,
    ) -> Result<R> {
        let lookup = match &self.source {
            KeySource::Direct(lookup) => {
                match *lookup {
                    Lookup::Offsets32(offsets, bytes) => check_offsets(call, offsets, bytes.len())?,
                    Lookup::Offsets64(offsets, bytes) => check_offsets(call, offsets, bytes.len())?,
                    _ => {}
                }
                *lookup
            }
            KeySource::Function(key) => Lookup::Function(&**key),
        };
        // SAFETY: the records of a sort live within `body`, which has this store alone.
        body(&unsafe { Indexed::new(lookup, self.len, self.entries) })
    }
}

fn check_offsets<O: Offset>(call: &crate::runtime::Call<'_>, offsets: &[O], bytes: usize) -> Result<()> {
    let keys = offsets.len().saturating_sub(1);
    let checked = call.map("scan", keys, call.pieces(keys, 1 << 20), |worker, range| {
        let pairs = || {
            offsets[range.start..=range.end].windows(2).map(|pair| (pair[0].position(), pair[1].position()))
        };
        let bad = |(start, end): (u64, u64)| (start > end) | (end > bytes as u64);
        worker.advance(range.len());
        // The first pass has no early exit, so that it vectorises.
        Ok(pairs()
            .fold(false, |any, pair| any | bad(pair))
            .then(|| pairs().position(bad))
            .flatten()
            .map(|index| range.start + index))
    })?;
    match checked.into_iter().flatten().next() {
        Some(index) => Err(Error::Input(format!(
            "the offsets of key {index} are negative, decrease, or pass the column's {bytes} bytes"
        ))),
        None => Ok(()),
    }
}

impl<'a, T: AsRef<[u8]> + Sync> From<&'a [T]> for Keys<'a> {
    fn from(keys: &'a [T]) -> Self {
        match as_slices(keys) {
            Some(slices) => Self::new(KeySource::Direct(Lookup::Slices(slices)), keys.len(), keys.as_ptr()),
            None => Self::by(keys, T::as_ref),
        }
    }
}

impl<'a, T: AsRef<[u8]> + Sync> From<&'a Vec<T>> for Keys<'a> {
    fn from(keys: &'a Vec<T>) -> Self {
        keys.as_slice().into()
    }
}

impl<'a, T: AsRef<[u8]> + Sync, const N: usize> From<&'a [T; N]> for Keys<'a> {
    fn from(keys: &'a [T; N]) -> Self {
        keys.as_slice().into()
    }
}

impl fmt::Debug for Keys<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("len", &self.len).finish_non_exhaustive()
    }
}
