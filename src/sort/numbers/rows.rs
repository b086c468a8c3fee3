//! What a numeric sort takes: some columns, and the way to their keys.
//!
//! The sort knows rows only as bytes. This is where they get their types back, so whoever makes [`Rows`] deals in
//! ordinary slices. While they are sorted, a task reaches them through its [`Part`].

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ops::Range;

use super::ranking::Ranker;
use super::values::Form;
use super::{Column, Key, NumberSorter, RowSort};
use crate::Result;
use crate::memory::Pod;
use crate::runtime::Call;
use crate::tuning::VALUES_PER_TASK;

/// Writes the keys of some rows, by their numbers.
pub(super) type Pack<'a, const N: usize> = &'a (dyn Fn(Range<usize>, &mut [Key<N>]) + Sync);

/// Reads keys from the first column. Only [`Rows::read_keys`] calls it.
type Read<'a, const N: usize> = Box<dyn Fn(&Column<'_>, Range<usize>, &mut [Key<N>]) + Sync + 'a>;
/// Takes some elements of a column of keys.
type Deliver<'a, const N: usize> = &'a (dyn Fn(&mut [Key<N>]) + Sync);

/// What the sort may do to rows of plain numbers, and to no others.
#[derive(Clone, Copy)]
pub(super) struct Liberties {
    /// Rows with equal keys are the same bytes, so one may be written in place of another.
    pub are_keys: bool,
    /// If there is one column, of numbers that the sort in cache takes as they are.
    pub form: Option<Form>,
    /// Only so many of the first rows are wanted. The others may become copies of any.
    pub limit: usize,
}

impl Liberties {
    pub const NONE: Self = Self { are_keys: false, form: None, limit: usize::MAX };
}

pub(crate) struct Rows<'a, const N: usize> {
    /// Equally long.
    columns: Vec<Column<'a>>,
    read: Read<'a, N>,
    liberties: Liberties,
    /// If either of these is there, the first column holds keys, and a second one the rows' numbers.
    pack: Option<Pack<'a, N>>,
    deliver: Option<Deliver<'a, N>>,
}

impl<'a, const N: usize> Rows<'a, N> {
    /// `read_keys` writes the keys of some `elements`. The column `beside` them moves with them.
    pub fn new<T: Sync>(
        elements: &'a mut [T],
        beside: Option<Column<'a>>,
        read_keys: impl Fn(&[T], &mut [Key<N>]) + Sync + 'a,
    ) -> Self {
        assert!(beside.as_ref().is_none_or(|beside| beside.len() == elements.len()));
        Self {
            columns: [Column::new(elements)].into_iter().chain(beside).collect(),
            // SAFETY: the first column is of `T`s, which are `Sync`. The rest is the promise made to `Self::read_keys`.
            read: Box::new(move |first, rows, keys| read_keys(unsafe { first.view(rows) }, keys)),
            liberties: Liberties::NONE,
            pack: None,
            deliver: None,
        }
    }

    /// The same for plain `numbers`.
    pub(super) fn of_numbers<T: Pod>(
        numbers: &'a mut [T],
        beside: Option<Column<'a>>,
        liberties: Liberties,
        read_keys: impl Fn(&[T], &mut [Key<N>]) + Sync + 'a,
    ) -> Self {
        assert!(beside.as_ref().is_none_or(|beside| beside.is_copy() && liberties.form.is_none()));
        assert!(liberties.form.is_none_or(|form| form.layout() == Layout::new::<T>()));
        Self { liberties, ..Self::new(numbers, beside, read_keys) }
    }

    /// Rows that are made just before they are first read: `pack` writes their `keys`, and the `numbers` get each row's
    /// own. A sampled row is made twice.
    pub(super) fn made_by(
        pack: Pack<'a, N>,
        keys: &'a mut [Key<N>],
        numbers: Option<&'a mut [usize]>,
        liberties: Liberties,
    ) -> Self {
        let copy = |keys: &[Key<N>], copies: &mut [Key<N>]| copies.copy_from_slice(keys);
        Self { pack: Some(pack), ..Self::of_numbers(keys, numbers.map(Column::of_copies), liberties, copy) }
    }

    /// Has rows that are [made](Self::made_by) pass their keys to `deliver` once those are final, and still in cache.
    pub(super) fn delivering(self, deliver: Deliver<'a, N>) -> Self {
        assert!(self.are_unmade());
        Self { deliver: Some(deliver), ..self }
    }

    pub(super) fn columns(&self) -> &[Column<'a>] {
        &self.columns
    }

    pub(super) fn liberties(&self) -> Liberties {
        self.liberties
    }

    /// Whether the rows are [made](Self::made_by) during the sort.
    pub(super) fn are_unmade(&self) -> bool {
        self.pack.is_some()
    }

    pub(super) fn len(&self) -> usize {
        self.columns[0].len()
    }

    /// The bytes of a row.
    pub(super) fn width(&self) -> usize {
        self.columns.iter().map(Column::width).sum()
    }

    /// What writes the keys of any rows, while none moves.
    pub(super) fn reader(&mut self) -> impl Fn(Range<usize>, &mut [Key<N>]) + Sync {
        let all = &*self;
        // SAFETY: the borrow is exclusive, so no sort is under way.
        move |rows, keys| unsafe { all.read_keys(rows, keys) }
    }

    /// Reverses the rows, with all workers. On an error, none has moved.
    pub(super) fn reverse(&mut self, call: &Call<'_>) -> Result<()> {
        call.guard_elements(|| {
            call.commit()?;
            let swapped = call.map("permute", 0, call.pieces(self.len() / 2, VALUES_PER_TASK), |_, rows| {
                // SAFETY: the pieces of the first half are disjoint, and so are their mirror images.
                self.columns.iter().for_each(|column| unsafe { column.mirror(rows.clone()) });
                Ok(())
            });
            swapped.map(drop)
        })
    }

    /// # Safety
    /// The rows are whole, and nothing writes them meanwhile.
    unsafe fn read_keys(&self, rows: Range<usize>, keys: &mut [Key<N>]) {
        (self.read)(&self.columns[0], rows, keys);
    }

    /// Reads the keys of the rows from `first` on, perhaps for the first time. None if the call is interrupted.
    ///
    /// # Safety
    /// The rows are whole, and the caller's.
    pub(super) unsafe fn attempt_keys(
        &self,
        call: &Call<'_>,
        first: usize,
        keys: &mut [Key<N>],
        is_first_time: bool,
    ) -> Option<()> {
        let rows = first..first + keys.len();
        // SAFETY: the caller's promise.
        call.attempt(|| unsafe {
            if is_first_time {
                self.make(rows.clone());
            }
            self.read_keys(rows, keys);
            Ok(())
        })
    }

    /// Makes some `rows`, if they are [of that kind](Self::made_by).
    ///
    /// # Safety
    /// The rows are the caller's.
    unsafe fn make(&self, rows: Range<usize>) {
        let Some(pack) = self.pack else { return };
        // SAFETY: the caller's promise, and `made_by` gave the columns these types.
        unsafe {
            pack(rows.clone(), self.columns[0].part(rows.clone()));
            if let Some(numbers) = self.columns.get(1) {
                numbers
                    .part::<usize>(rows.clone())
                    .iter_mut()
                    .zip(rows)
                    .for_each(|(number, row)| *number = row);
            }
        }
    }
}

/// The sole right to some consecutive rows, which are whole. It exists only within an
/// [interruptible](Call::interruptible) call.
pub(super) struct Part<'s, const N: usize> {
    sort: &'s RowSort<'s, N>,
    rows: Range<usize>,
}

impl<'s, const N: usize> Part<'s, N> {
    /// Commits the call, and runs `body` on all `rows`.
    pub fn with_all(
        sorter: NumberSorter<'_>,
        rows: Rows<'_, N>,
        body: impl FnOnce(Part<'_, N>),
    ) -> Result<()> {
        let sort = sorter.row_sort(&rows);
        sorter.call.interruptible(|| body(Part { sort: &sort, rows: 0..rows.len() }))
    }

    /// # Safety
    /// The `rows` are whole, and come from a part that the caller has consumed. Nothing else uses them from now on.
    pub unsafe fn new(sort: &'s RowSort<'s, N>, rows: Range<usize>) -> Self {
        debug_assert!(rows.start <= rows.end && rows.end <= sort.rows.len());
        Self { sort, rows }
    }

    pub fn sort(&self) -> &'s RowSort<'s, N> {
        self.sort
    }

    pub fn rows(&self) -> Range<usize> {
        self.rows.clone()
    }

    /// Makes the rows, if they are [of that kind](Rows::made_by).
    pub fn make(&mut self) {
        // SAFETY: the rows are this part's.
        unsafe { self.sort.rows.make(self.rows()) };
    }

    /// The rows as plain numbers.
    ///
    /// # Panics
    /// Unless they have a [form](Liberties::form) with the layout of `W`.
    pub fn numbers<W: Pod>(&mut self) -> &mut [W] {
        let all = self.sort.rows;
        assert!(all.liberties.form.is_some_and(|form| form.layout() == Layout::new::<W>()));
        // SAFETY: the rows are this part's. `of_numbers` has checked that they are plain numbers of this layout.
        unsafe { all.columns[0].part(self.rows()) }
    }

    /// Reads the rows' `keys`, and puts the rows in the order of those. `copy` has room for the part's widest column.
    /// None if the call is interrupted.
    pub fn sort_by_ranks(
        &mut self,
        ranker: &mut Ranker,
        keys: &mut [Key<N>],
        copy: &mut [MaybeUninit<u8>],
    ) -> Option<()> {
        let RowSort { call, backend, rows: all, .. } = *self.sort;
        assert!(keys.len() == self.rows.len() && u32::try_from(keys.len()).is_ok());
        // SAFETY: the rows are whole, and this part's.
        unsafe { all.attempt_keys(call, self.rows.start, keys, false) }?;
        let order = call.attempt(|| ranker.order(backend, keys))?;
        for column in &all.columns {
            // SAFETY: the same, and the ranker has ordered each position once.
            unsafe { column.reorder(self.rows(), order, copy) };
        }
        Some(())
    }

    /// Hands over the rows, which have become final.
    pub fn deliver(self) {
        let all = self.sort.rows;
        if let Some(deliver) = all.deliver {
            // SAFETY: the rows are this part's, and `made_by` gave the column this type.
            deliver(unsafe { all.columns[0].part(self.rows) });
        }
    }
}
