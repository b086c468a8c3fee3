//! The C interface of numasort. `docs/c.md` is its manual.
//!
//! # Safety
//! In every function, each pointer is null or valid for the stated number of elements, and outputs
//! overlap neither each other nor the inputs.
#![allow(clippy::missing_safety_doc, reason = "one rule, above, covers all functions")]

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_schema::SortOptions;
use numasort::bindings::{AnyBits, Coding, Kind, Numbers, Outputs, copy_into, order_into};
use numasort::{Error, Keys, Offset, Result};

/// Worker threads. Any number of threads may sort on one runtime at once.
pub struct Runtime(numasort::Runtime);

/// What every call returns. Later releases may add values.
#[repr(C)]
pub enum Status {
    /// Success.
    Ok = 0,
    /// A null pointer, bad offsets, an unsupported type, or a run that is out of order.
    InvalidArgument = 1,
    /// Memory was refused.
    OutOfMemory = 2,
    /// Some other request to the system failed.
    SystemError = 3,
    /// A fault in numasort.
    InternalError = 4,
}

/// The types of numbers. Floats are in IEEE 754's total order: -NaN, -inf, ..., -0, +0, ..., +inf, +NaN.
#[repr(C)]
#[allow(missing_docs)]
pub enum Type {
    U8 = 0,
    I8 = 1,
    U16 = 2,
    I16 = 3,
    U32 = 4,
    I32 = 5,
    U64 = 6,
    I64 = 7,
    F32 = 8,
    F64 = 9,
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// Runs a call's body, so that neither an error nor a panic crosses the border.
fn guarded(body: impl FnOnce() -> Result<()>) -> Status {
    let (status, message) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return Status::Ok,
        Ok(Err(error @ (Error::Input(_) | Error::Config(_)))) => (Status::InvalidArgument, error.to_string()),
        Ok(Err(error @ Error::OutOfMemory { .. })) => (Status::OutOfMemory, error.to_string()),
        Ok(Err(error)) => (Status::SystemError, error.to_string()),
        Err(panic) => {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            (Status::InternalError, format!("internal error: {}", text.unwrap_or("unknown")))
        }
    };
    // During a thread's exit there is nowhere to keep the message.
    let _ =
        MESSAGE.try_with(|last| last.replace(CString::new(message.replace('\0', " ")).unwrap_or_default()));
    status
}

/// Checks a pointer to `len` elements. With none, it may be null.
fn checked<T>(pointer: *const T, len: usize, name: &str) -> Result<*mut [T]> {
    match pointer {
        _ if len == 0 => Ok(std::ptr::slice_from_raw_parts_mut(std::ptr::dangling_mut(), 0)),
        _ if pointer.is_null() => Err(Error::Input(format!("{name} is null"))),
        _ if !pointer.is_aligned() || len > isize::MAX as usize / size_of::<T>() => {
            Err(Error::Input(format!("{name} is misaligned or too long")))
        }
        _ => Ok(std::ptr::slice_from_raw_parts_mut(pointer.cast_mut(), len)),
    }
}

unsafe fn input<'a, T>(pointer: *const T, len: usize, name: &str) -> Result<&'a [T]> {
    // SAFETY: checked as far as can be; the rest is the C caller's promise.
    checked(pointer, len, name).map(|slice| unsafe { &*slice })
}

unsafe fn output<'a, T>(pointer: *mut T, len: usize, name: &str) -> Result<&'a mut [T]> {
    // SAFETY: as in `input`.
    checked(pointer, len, name).map(|slice| unsafe { &mut *slice })
}

unsafe fn outputs<'a>(order: *mut usize, lcps: *mut usize, count: usize) -> Result<Outputs<'a>> {
    // SAFETY: the C caller's promise.
    unsafe {
        Ok(Outputs {
            order: output(order, count, "order")?,
            lcps: (!lcps.is_null()).then(|| output(lcps, count, "lcps")).transpose()?,
        })
    }
}

/// Runs `body` on keys given by pointers and lengths, and fails if it met a bad one.
unsafe fn with_keys(
    pointers: *const *const u8,
    lengths: *const usize,
    count: usize,
    body: impl FnOnce(&Keys<'_>) -> Result<()>,
) -> Result<()> {
    // SAFETY: the C caller's promise. The pointers are read as addresses, which threads can share.
    let (addresses, lengths) =
        unsafe { (input(pointers.cast::<usize>(), count, "keys")?, input(lengths, count, "lengths")?) };
    let bad = AtomicBool::new(false);
    let key = |index: usize| match (addresses[index], lengths[index]) {
        (_, 0) => &[][..],
        // SAFETY: the C caller's promise.
        (address @ 1.., len) if isize::try_from(len).is_ok() => unsafe {
            std::slice::from_raw_parts(std::ptr::with_exposed_provenance(address), len)
        },
        _ => {
            bad.store(true, Relaxed);
            &[]
        }
    };
    let outcome = body(&Keys::from_fn(count, key));
    if bad.into_inner() {
        Err(Error::Input("a key that is not empty has a null pointer or an impossible length".into()))
    } else {
        outcome
    }
}

/// Why the calling thread's last failed call failed. Valid until its next failure.
#[unsafe(no_mangle)]
pub extern "C" fn numasort_last_error() -> *const c_char {
    MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Makes a runtime with `threads` workers, or with 0 one for each CPU that the process may use.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_runtime_new(threads: usize, runtime: *mut *mut Runtime) -> Status {
    guarded(|| {
        // SAFETY: the C caller's promise.
        let place = unsafe { output(runtime, 1, "runtime") }?;
        let builder = numasort::Runtime::builder();
        place[0] = Box::into_raw(Box::new(Runtime(
            if threads == 0 { builder } else { builder.threads(threads) }.build()?,
        )));
        Ok(())
    })
}

/// Joins a runtime's workers and frees it. No call on it may be running. Null is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_runtime_free(runtime: *mut Runtime) {
    guarded(|| {
        // SAFETY: it came from `numasort_runtime_new`.
        drop((!runtime.is_null()).then(|| unsafe { Box::from_raw(runtime) }));
        Ok(())
    });
}

/// Writes to `order` the positions of `count` keys in stable sorted order. Key `i` is the
/// `lengths[i]` bytes at `keys[i]`. Unless `lcps` is null, it gets for each sorted key the length of
/// the prefix that it shares with the one before.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_argsort(
    runtime: *const Runtime,
    keys: *const *const u8,
    lengths: *const usize,
    count: usize,
    order: *mut usize,
    lcps: *mut usize,
) -> Status {
    // SAFETY: the C caller's promise.
    guarded(|| unsafe {
        with_keys(keys, lengths, count, |keys| {
            order_into(&input(runtime, 1, "runtime")?[0].0, keys, None, outputs(order, lcps, count)?)
        })
    })
}

unsafe fn argsort_offsets<O: Offset>(
    runtime: *const Runtime,
    offsets: *const O,
    count: usize,
    bytes: (*const u8, usize),
    order: *mut usize,
    lcps: *mut usize,
) -> Status {
    // SAFETY: the C caller's promise.
    guarded(|| unsafe {
        let keys = Keys::column(
            input(offsets, count.saturating_add(usize::from(count > 0)), "offsets")?,
            input(bytes.0, bytes.1, "bytes")?,
        );
        order_into(&input(runtime, 1, "runtime")?[0].0, &keys, None, outputs(order, lcps, count)?)
    })
}

/// As `numasort_argsort`, where key `i` is `bytes` from `offsets[i]` up to `offsets[i + 1]`.
/// There are `count + 1` offsets.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_argsort_offsets32(
    runtime: *const Runtime,
    offsets: *const i32,
    count: usize,
    bytes: *const u8,
    bytes_len: usize,
    order: *mut usize,
    lcps: *mut usize,
) -> Status {
    // SAFETY: the C caller's promise.
    unsafe { argsort_offsets(runtime, offsets, count, (bytes, bytes_len), order, lcps) }
}

/// The same with 64-bit offsets.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_argsort_offsets64(
    runtime: *const Runtime,
    offsets: *const i64,
    count: usize,
    bytes: *const u8,
    bytes_len: usize,
    order: *mut usize,
    lcps: *mut usize,
) -> Status {
    // SAFETY: the C caller's promise.
    unsafe { argsort_offsets(runtime, offsets, count, (bytes, bytes_len), order, lcps) }
}

/// Writes to `order`, which has room for the array's length, the positions of an Arrow array's rows
/// in stable sorted order. The array is only borrowed: the caller still releases it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_argsort_arrow(
    runtime: *const Runtime,
    array: *const FFI_ArrowArray,
    schema: *const FFI_ArrowSchema,
    descending: bool,
    nulls_first: bool,
    order: *mut u64,
) -> Status {
    unsafe extern "C" fn release_nothing(array: *mut FFI_ArrowArray) {
        // SAFETY: it is our own copy.
        unsafe { (*array).set_release(None) };
    }
    // SAFETY: the C caller's promise. The array's copy gets a release callback that frees nothing.
    guarded(|| unsafe {
        let runtime = &input(runtime, 1, "runtime")?[0].0;
        let array = &input(array, 1, "array")?[0];
        let schema = &input(schema, 1, "schema")?[0];
        if array.is_released() || schema.release().is_none() {
            return Err(Error::Input("the array or its schema has been released".into()));
        }
        let order = output(order, array.len(), "order")?;
        let mut borrowed = std::ptr::read(array);
        borrowed.set_release(Some(release_nothing));
        let data = from_ffi(borrowed, schema)
            .and_then(|data| data.validate().map(|()| data))
            .map_err(|error| Error::Input(error.to_string()))?;
        let sorted = numasort::arrow::Sorter::new(runtime).sort_to_indices(
            &[&arrow_array::make_array(data)],
            Some(SortOptions { descending, nulls_first }),
            None,
        )?;
        copy_into(runtime, sorted.values(), order)
    })
}

/// Merges sorted runs. The keys, given as for `numasort_argsort`, are the `runs` runs one after
/// another: run `r` ends before key `run_ends[r]`. `known_lcps` is null, or has each key's LCP within
/// its run, which is trusted. Of equal keys, those of earlier runs come first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_merge(
    runtime: *const Runtime,
    keys: *const *const u8,
    lengths: *const usize,
    known_lcps: *const usize,
    run_ends: *const usize,
    runs: usize,
    order: *mut usize,
    lcps: *mut usize,
) -> Status {
    // SAFETY: the C caller's promise.
    guarded(|| unsafe {
        let ends = input(run_ends, runs, "run_ends")?;
        if !ends.is_sorted() {
            return Err(Error::Input("run_ends decrease".into()));
        }
        let count = ends.last().copied().unwrap_or(0);
        let spans: Vec<_> = [0].iter().chain(ends).zip(ends).map(|(&start, &end)| start..end).collect();
        let known = (!known_lcps.is_null()).then(|| input(known_lcps, count, "known_lcps")).transpose()?;
        with_keys(keys, lengths, count, |keys| {
            order_into(
                &input(runtime, 1, "runtime")?[0].0,
                keys,
                Some((&spans, known)),
                outputs(order, lcps, count)?,
            )
        })
    })
}

/// C may pass any integer for a [`Type`].
unsafe fn numbers<'a>(start: *mut c_void, count: usize, kind: c_int, name: &str) -> Result<Numbers<'a>> {
    let (kind, width) = match kind {
        _ if kind == Type::F32 as c_int => (Kind::Float, 4),
        _ if kind == Type::F64 as c_int => (Kind::Float, 8),
        0..8 => (if kind % 2 == 0 { Kind::Unsigned } else { Kind::Signed }, 1 << (kind / 2)),
        _ => return Err(Error::Input(format!("{kind} is no numasort_type"))),
    };
    // SAFETY: the C caller's promise.
    let bytes = unsafe { output(start.cast(), count.saturating_mul(width), name) }?;
    Ok(Numbers { bits: AnyBits::of_bytes(bytes, width)?, coding: Coding::ascending(kind) })
}

/// Sorts `count` numbers in place. `number_type` is a `numasort_type`. After a failure they are all
/// still there, in some order.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_sort_numbers(
    runtime: *const Runtime,
    numbers: *mut c_void,
    count: usize,
    number_type: c_int,
) -> Status {
    // SAFETY: the C caller's promise.
    guarded(|| unsafe {
        self::numbers(numbers, count, number_type, "numbers")?.sort(
            &input(runtime, 1, "runtime")?[0].0,
            None,
            count,
        )
    })
}

/// Sorts `count` numeric `keys` in place, stably, and moves one of the `values` with each. `key_type`
/// is a `numasort_type`. A value has `value_size` bytes, from 1 to 256. After a failure each value is
/// still beside its key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn numasort_sort_pairs(
    runtime: *const Runtime,
    keys: *mut c_void,
    count: usize,
    key_type: c_int,
    values: *mut c_void,
    value_size: usize,
) -> Status {
    // SAFETY: the C caller's promise.
    guarded(|| unsafe {
        let values = output(values.cast::<MaybeUninit<u8>>(), count.saturating_mul(value_size), "values")?;
        let runtime = &input(runtime, 1, "runtime")?[0].0;
        numbers(keys, count, key_type, "keys")?.sort(runtime, Some((values, value_size)), count)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With `UPDATE_HEADER=1`, rewrites the header instead.
    #[test]
    fn the_header_is_current() {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
        let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
        let mut header = Vec::new();
        let path = folder.join("include/numasort.h");
        cbindgen::Builder::new()
            .with_config(config)
            .with_src(folder.join("src/lib.rs"))
            .generate()
            .unwrap()
            .write(&mut header);
        if std::env::var_os("UPDATE_HEADER").is_some() {
            std::fs::write(&path, &header).unwrap();
        }
        assert!(std::fs::read(path).unwrap() == header, "run this test with UPDATE_HEADER=1");
    }

    #[test]
    fn a_panic_becomes_a_status() {
        assert!(matches!(guarded(|| panic!("on purpose")), Status::InternalError));
        // SAFETY: the message is valid until the next failure.
        assert_eq!(unsafe { std::ffi::CStr::from_ptr(numasort_last_error()) }, c"internal error: on purpose");
    }
}
