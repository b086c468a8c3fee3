//! A locale of the C library: its collation, and how it writes letters, numbers and months.
//!
//! Every call names the locale object, so the process's own locale stays "C". The handle of a [`Locale`] is never null,
//! does not change, and is freed only with the `Locale`.

#![allow(unsafe_code)]

use std::cmp::Ordering;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;

use libc::locale_t;

use super::scan::{is_blank, skip_while, split_while};

// These are in POSIX, but not for every system in the libc crate.
unsafe extern "C" {
    fn strxfrm_l(to: *mut c_char, from: *const c_char, room: usize, locale: locale_t) -> usize;
    fn strcoll_l(a: *const c_char, b: *const c_char, locale: locale_t) -> c_int;
    fn nl_langinfo_l(item: libc::nl_item, locale: locale_t) -> *const c_char;
    fn toupper_l(byte: c_int, locale: locale_t) -> c_int;
    fn isalnum_l(byte: c_int, locale: locale_t) -> c_int;
    fn isprint_l(byte: c_int, locale: locale_t) -> c_int;
    fn iswprint_l(character: u32, locale: locale_t) -> c_int;
    fn wcwidth(character: libc::wchar_t) -> c_int;
}

const CATEGORIES: [(&str, c_int); 4] = [
    ("LC_COLLATE", libc::LC_COLLATE_MASK),
    ("LC_CTYPE", libc::LC_CTYPE_MASK),
    ("LC_NUMERIC", libc::LC_NUMERIC_MASK),
    ("LC_TIME", libc::LC_TIME_MASK),
];

/// Owns a locale object. It is null only inside [`Locale::new`], until the first category has been loaded.
#[derive(Debug)]
struct Handle(locale_t);

// SAFETY: a locale object never changes once it is made, and the `_l` functions only read it.
unsafe impl Send for Handle {}
// SAFETY: as for `Send`: all use through a shared reference only reads.
unsafe impl Sync for Handle {}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: the object came from `newlocale`, and this handle is its only owner.
            unsafe { libc::freelocale(self.0) };
        }
    }
}

#[derive(Debug)]
pub(crate) struct Locale {
    handle: Handle,
    /// The name of the locale that the collation comes from.
    pub name: String,
    /// The collation is not the C locale's.
    pub collates: bool,
    /// Like `sort`, we know only marks of one byte.
    pub decimal_point: u8,
    thousands: Option<u8>,
    is_utf8: bool,
    /// The months' abbreviated names, in upper case and without blanks.
    months: Vec<Vec<u8>>,
}

/// The locale that the environment names for a category.
fn name_in_environment(category: &str) -> std::ffi::OsString {
    let mut names = ["LC_ALL", category, "LANG"].into_iter().filter_map(std::env::var_os);
    names.find(|name| !name.is_empty()).unwrap_or("C".into())
}

impl Locale {
    /// The locale of that `name`, or the environment's if it is empty.
    pub fn new(name: &OsStr) -> Result<Self, String> {
        let names = CATEGORIES
            .map(|(category, _)| if name.is_empty() { name_in_environment(category) } else { name.into() });
        let mut handle = Handle(std::ptr::null_mut());
        for (name, (_, mask)) in names.iter().zip(CATEGORIES) {
            let missing = || {
                format!("the locale '{}' is not installed; `locale -a` lists those that are", name.display())
            };
            let c_name = CString::new(name.as_bytes()).map_err(|_| missing())?;
            // SAFETY: a `CString` ends in a zero. The base is null or a live locale. A success consumes the base, which
            // the result replaces in the handle at once; a failure leaves the base to the handle.
            let made = unsafe { libc::newlocale(mask, c_name.as_ptr(), handle.0) };
            handle.0 = (!made.is_null()).then_some(made).ok_or_else(missing)?;
        }
        debug_assert!(!handle.0.is_null());
        // SAFETY: the loop has made a locale. The result ends in a zero, and is copied before the next call can end its
        // life.
        let text = |item| unsafe { CStr::from_ptr(nl_langinfo_l(item, handle.0)) }.to_bytes().to_vec();
        let one_byte = |item| <[u8; 1]>::try_from(text(item)).ok().map(|[byte]| byte);
        let months = (0..12).map(|month| text(libc::ABMON_1 + month)).collect();
        let mut locale = Self {
            name: names[0].display().to_string(),
            collates: names[0] != "C" && names[0] != "POSIX",
            decimal_point: one_byte(libc::RADIXCHAR).unwrap_or(b'.'),
            thousands: one_byte(libc::THOUSEP),
            is_utf8: text(libc::CODESET) == b"UTF-8",
            months,
            handle,
        };
        let fold = |name: &Vec<u8>| {
            name.iter().filter(|&&byte| !is_blank(byte)).map(|&byte| locale.upper(byte)).collect()
        };
        locale.months = locale.months.iter().map(fold).collect();
        Ok(locale)
    }

    pub(super) fn upper(&self, byte: u8) -> u8 {
        // SAFETY: the function takes any value of an unsigned byte, and the locale lives as long as `self`.
        unsafe { toupper_l(byte.into(), self.handle.0) as u8 }
    }

    pub(super) fn is_alphanumeric(&self, byte: u8) -> bool {
        // SAFETY: as in `upper`.
        unsafe { isalnum_l(byte.into(), self.handle.0) != 0 }
    }

    pub(super) fn is_printable(&self, byte: u8) -> bool {
        // SAFETY: as in `upper`.
        unsafe { isprint_l(byte.into(), self.handle.0) != 0 }
    }

    /// The columns that a character takes on a terminal, if text is UTF-8 here.
    pub(super) fn width(&self, character: char) -> Option<usize> {
        // SAFETY: the locale lives as long as `self`, and both functions take any character. `wcwidth` has no `_l`
        // form, so this thread uses the locale for that one call, during which nothing can unwind.
        self.is_utf8.then(|| unsafe {
            if iswprint_l(character.into(), self.handle.0) == 0 {
                return usize::from(!character.is_control());
            }
            let before = libc::uselocale(self.handle.0);
            let width = wcwidth(character as libc::wchar_t);
            libc::uselocale(before);
            usize::try_from(width).unwrap_or(1)
        })
    }

    /// The month that starts `text`, from 1, and the length of its name.
    pub(super) fn month(&self, text: &[u8]) -> Option<(u8, usize)> {
        let starts =
            |name: &[u8]| text.iter().take(name.len()).map(|&byte| self.upper(byte)).eq(name.iter().copied());
        (1..)
            .zip(&self.months)
            .filter(|(_, name)| starts(name))
            .map(|(month, name)| (month, name.len()))
            .max_by_key(|&(_, len)| len)
    }

    /// Writes the number that starts `text` as the C locale would, for `-n` and `-h`, and returns its length in `text`.
    ///
    /// `sort` skips thousands separators anywhere in the whole part, but finds a unit only if each is between digits.
    pub(super) fn plain_number(&self, text: &[u8], out: &mut Vec<u8>) -> usize {
        let signed = skip_while(text, is_blank);
        let unsigned = signed.strip_prefix(b"-").inspect(|_| out.push(b'-')).unwrap_or(signed);
        let is_separator = |byte: u8| Some(byte) == self.thousands;
        let (whole, mut rest) = split_while(unsigned, |byte| byte.is_ascii_digit() || is_separator(byte));
        out.extend(whole.iter().filter(|byte| byte.is_ascii_digit()));
        if let Some(after) = rest.strip_prefix(&[self.decimal_point]) {
            let fraction;
            (fraction, rest) = split_while(after, |byte| byte.is_ascii_digit());
            out.push(b'.');
            out.extend(fraction);
        }
        let is_stray = |&at: &usize| {
            is_separator(whole[at]) && (at == 0 || !whole.get(at + 1).is_some_and(u8::is_ascii_digit))
        };
        if let Some(stray) = (0..whole.len()).find(is_stray) {
            return text.len() - unsigned.len() + stray;
        }
        out.extend(rest.first().filter(|unit| unit.is_ascii_alphabetic()));
        text.len() - rest.len()
    }

    /// Appends `strxfrm` of each of `strings`, which all end in a zero, with `between` between two results.
    pub(super) fn transform(&self, strings: &[u8], between: &[u8], out: &mut Vec<u8>) {
        for (index, string) in strings.split_inclusive(|&byte| byte == 0).enumerate() {
            let string = CStr::from_bytes_with_nul(string).expect("a zero at the end");
            out.extend_from_slice(if index > 0 { between } else { &[] });
            // Glibc writes about seven bytes for a letter. Ten are offered, since too little room takes a second call.
            let mut needed = 10 * string.count_bytes().min(1 << 16) + 16;
            loop {
                out.reserve(needed + 1);
                let room = out.spare_capacity_mut();
                // SAFETY: a `CStr` ends in a zero, and the call writes at most the stated length, which is that of
                // `room`.
                needed = unsafe {
                    strxfrm_l(room.as_mut_ptr().cast(), string.as_ptr(), room.len(), self.handle.0)
                };
                if needed < room.len() {
                    // SAFETY: a result below the room's length means that `strxfrm` has written that many bytes of it.
                    unsafe { out.set_len(out.len() + needed) };
                    break;
                }
            }
        }
    }

    /// `strcoll` of two texts that end in a zero. Texts with more zeros are compared string by string, as in `sort`.
    pub(super) fn collate(&self, mut a: &[u8], mut b: &[u8]) -> Ordering {
        loop {
            let (Ok(first), Ok(second)) = (CStr::from_bytes_until_nul(a), CStr::from_bytes_until_nul(b))
            else {
                return a.len().cmp(&b.len());
            };
            // SAFETY: each `CStr` ends in a zero, and the locale lives as long as `self`.
            match unsafe { strcoll_l(first.as_ptr(), second.as_ptr(), self.handle.0) } {
                0 => (a, b) = (&a[first.count_bytes() + 1..], &b[second.count_bytes() + 1..]),
                difference => return difference.cmp(&0),
            }
        }
    }
}
