//! Arrays of numbers whose type is known only at run time.

use std::mem::MaybeUninit;

use super::fill;
use crate::memory::try_cast_mut;
use crate::runtime::Call;
use crate::sort::numbers::groups::{group_sizes, group_starts};
use crate::sort::numbers::{AnyBits, ArraySort, Bits, Coding, Column};
use crate::tuning::numbers::LARGEST_MOVED;
use crate::{Error, Result, Runtime};

/// Some numbers, and the order that they are to have.
pub struct Numbers<'a> {
    /// The array.
    pub bits: AnyBits<'a>,
    /// The order.
    pub coding: Coding,
}

impl Numbers<'_> {
    /// Sorts them, stably. Those past `limit` may be lost. With each moves an element of `beside`: some bytes, and how
    /// many make an element.
    pub fn sort(
        self,
        runtime: &Runtime,
        beside: Option<(&mut [MaybeUninit<u8>], usize)>,
        limit: usize,
    ) -> Result<()> {
        let len = self.bits.len();
        let beside = match beside {
            Some((_, width)) if !(1..=LARGEST_MOVED).contains(&width) => {
                return Err(Error::Input(format!(
                    "a value must have 1 to {LARGEST_MOVED} bytes, not {width}"
                )));
            }
            beside => beside.map(|(bytes, width)| Column::of_bytes(bytes, width)),
        };
        runtime.run(len, |call| self.sort_in(runtime, call, beside, limit)).map(drop)
    }

    /// The same with their positions, which `order` gets as 64-bit integers.
    pub fn sort_with_order(self, runtime: &Runtime, order: &mut [u8], limit: usize) -> Result<()> {
        let len = self.bits.len();
        let order = order.as_chunks_mut::<8>().0;
        let sort = |call: &Call<'_>| {
            fill(call, order, |position| (position as u64).to_ne_bytes())?;
            self.sort_in(runtime, call, Some(Column::of_copies(order)), limit)
        };
        runtime.run(len, sort).map(drop)
    }

    fn sort_in(
        self,
        runtime: &Runtime,
        call: &Call<'_>,
        beside: Option<Column<'_>>,
        limit: usize,
    ) -> Result<()> {
        ArraySort { sorter: runtime.number_sorter(call), coding: self.coding, beside, limit }.run(self.bits)
    }

    /// Sorts them. Returns where each different number then first comes, and how often.
    pub fn sort_into_groups(mut self, runtime: &Runtime) -> Result<[Vec<usize>; 2]> {
        let len = self.bits.len();
        let group = |call: &Call<'_>| {
            ArraySort::new(runtime.number_sorter(call), self.coding).run(self.bits.reborrow())?;
            let starts = group_starts(call, self.coding, self.bits)?;
            group_sizes(call, &starts, len).map(|sizes| [starts, sizes])
        };
        Ok(runtime.run(len, group)?.0)
    }
}

impl<'a> AnyBits<'a> {
    /// `bytes` as numbers of `width` bytes each.
    pub fn of_bytes(bytes: &'a mut [u8], width: usize) -> Result<Self> {
        fn cast<B: Bits>(bytes: &mut [u8]) -> Option<AnyBits<'_>> {
            try_cast_mut(bytes).map(B::as_any)
        }
        let numbers = match width {
            1 => cast::<u8>(bytes),
            2 => cast::<u16>(bytes),
            4 => cast::<u32>(bytes),
            8 => cast::<u64>(bytes),
            _ => None,
        };
        numbers.ok_or_else(|| Error::Input(format!("the numbers of {width} bytes are misaligned")))
    }
}
