//! The ways in which a file may mark its fields and its records.

use clap::ValueEnum;

/// The character that encloses a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Quote {
    #[value(alias = "\"")]
    Double,
    #[value(alias = "'")]
    Single,
    None,
}

/// How a field comes to hold a delimiter or a line end. Inside quotes, a doubled quote always stands for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quoting {
    pub quote: Quote,
    /// A backslash makes the next byte text, inside quotes or outside, as in MySQL's files.
    pub backslash: bool,
    /// Spaces at a field's start are no part of it, so a quote may follow them.
    pub skips_spaces: bool,
}

impl Quoting {
    pub const RFC_4180: Self = Self { quote: Quote::Double, backslash: false, skips_spaces: false };
    pub const NONE: Self = Self { quote: Quote::None, ..Self::RFC_4180 };

    /// For messages.
    pub const FLAGS: &str = "--quote=double|single|none, --backslash or --skip-spaces";

    /// The flags that state this quoting.
    pub fn flags(self) -> String {
        let quote = self.quote.to_possible_value().expect("--quote takes every variant");
        let backslash = if self.backslash { " --backslash" } else { "" };
        let spaces = if self.skips_spaces { " --skip-spaces" } else { "" };
        format!("--quote={}{backslash}{spaces}", quote.get_name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    pub quoting: Quoting,
    /// The byte that ends a line: LF, which may follow CRs, or CR alone.
    pub line_end: u8,
}

impl Dialect {
    /// Each line is a record of one field.
    pub const LINES: Self = Self { delimiter: b'\n', quoting: Quoting::NONE, line_end: b'\n' };

    pub const fn rfc_4180(delimiter: u8) -> Self {
        Self { delimiter, quoting: Quoting::RFC_4180, line_end: b'\n' }
    }

    #[inline(always)]
    pub fn quote(self) -> Option<u8> {
        match self.quoting.quote {
            Quote::Double => Some(b'"'),
            Quote::Single => Some(b'\''),
            Quote::None => None,
        }
    }

    /// Where spaces are the delimiter, each ends a field.
    #[inline(always)]
    pub fn skips_spaces(self) -> bool {
        self.quoting.skips_spaces && self.delimiter != b' '
    }

    /// Whether the delimiter has no other meaning.
    pub fn is_sound(self) -> bool {
        !matches!(self.delimiter, b'\r' | b'\n')
            && Some(self.delimiter) != self.quote()
            && !(self.quoting.backslash && self.delimiter == b'\\')
    }

    /// Whether a backslash makes byte `at` of `text` plain text. `text` starts with a record or a field.
    pub fn is_escaped(self, text: &[u8], at: usize) -> bool {
        self.quoting.backslash && text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
    }

    /// The first `byte` of `text` that is not escaped.
    pub fn find(self, byte: u8, text: &[u8]) -> Option<usize> {
        memchr::memchr_iter(byte, text).find(|&at| !self.is_escaped(text, at))
    }

    pub fn count_lines(self, text: &[u8]) -> u64 {
        memchr::memchr_iter(self.line_end, text).count() as u64
    }
}
