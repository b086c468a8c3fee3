//! What every sorter and merger works with: the keys, the call, the settings and the output.

mod output;

pub(crate) use output::{ArraySink, Piece, RunSink, Sink, Tee};

use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{AnyStore, Handle, code};
use crate::runtime::Call;
use crate::tuning::Tuning;

/// One call's keys, with the back end that reads them.
pub(crate) struct Context<'c> {
    pub call: &'c Call<'c>,
    pub keys: AnyStore<'c>,
    pub backend: Backend,
    pub tuning: &'c Tuning,
    /// How many characters a code caches.
    pub width: usize,
}

/// Evaluates `$body` with the sort's store and back end bound to their own types, compiled for
/// that back end. Only hot loops do this, so that all else is compiled once.
macro_rules! specialised {
    ($context:expr, |$keys:ident, $simd:ident| $body:expr) => {
        $crate::keys::simd::with_simd!($context.backend, |$simd| match $context.keys {
            $crate::keys::AnyStore::Packed($keys) => $crate::keys::simd::Simd::enter(
                $simd,
                #[inline(always)]
                || $body
            ),
            $crate::keys::AnyStore::Indexed($keys) => $crate::keys::simd::Simd::enter(
                $simd,
                #[inline(always)]
                || $body
            ),
        })
    };
}
pub(crate) use specialised;

impl<'c> Context<'c> {
    pub fn key(&self, handle: Handle) -> &'c [u8] {
        self.keys.key_of(handle)
    }

    /// The code of a key after `previous`, or at the start of a run.
    pub fn code_after(&self, previous: Option<Handle>, handle: Handle) -> u64 {
        let key = self.key(handle);
        let lcp = previous.map_or(0, |previous| self.compare(self.key(previous), key).0);
        code::read(crate::keys::simd::Portable, key, lcp, self.width)
    }

    /// The length of the common prefix, and whether `a > b`; for use outside hot loops.
    pub fn compare(&self, a: &[u8], b: &[u8]) -> (usize, bool) {
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || simd.compare(a, b)
        ))
    }

    /// Must precede the first write to `sink`.
    pub fn open(&self, sink: &dyn Sink) -> Result<()> {
        if sink.overwrites_input() { self.call.commit() } else { Ok(()) }
    }
}
