//! Times that are counted from the start of 1970, in seconds, milliseconds, microseconds or nanoseconds.

/// A bare number, such as `1700000000.25`.
#[derive(Clone, Copy)]
pub(super) struct Count<'t> {
    is_negative: bool,
    pub whole: &'t str,
    fraction: &'t str,
}

/// Every time since March 1973 has this many digits or more in seconds, and no year or date does.
const TELLING_DIGITS: usize = 9;
/// From this many digits on, a count is in milliseconds or less: as seconds, it would lie after the year 2286.
pub(super) const MILLISECOND_DIGITS: usize = 11;

impl<'t> Count<'t> {
    pub fn read(text: &'t str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let is_number = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
        let is_negative = unsigned.len() < text.len();
        (is_number && (1..=19).contains(&whole.len())).then_some(Self { is_negative, whole, fraction })
    }

    /// Whether it can be nothing but a count.
    pub fn is_telling(self) -> bool {
        self.whole.len() >= TELLING_DIGITS
    }

    /// Whole seconds since 1970, and the digits of the fraction that is to be added. The count's digits tell its unit:
    /// up to 10 are seconds, 13 milliseconds, 16 microseconds and 19 nanoseconds. In a column that is
    /// `in_milliseconds`, the short counts are milliseconds too.
    pub fn seconds(self, in_milliseconds: bool) -> (i64, String) {
        let decimals = match self.whole.len() {
            ..MILLISECOND_DIGITS if !in_milliseconds => 0,
            ..=13 => 3,
            14..=16 => 6,
            _ => 9,
        };
        let padded = format!("{:0>1$}", self.whole, decimals + 1);
        let (whole, fraction) = padded.split_at(padded.len() - decimals);
        let seconds: i64 = whole.parse().expect("at most ten digits");
        let fraction = [fraction, self.fraction].concat();
        let fraction = fraction.trim_end_matches('0');
        match (self.is_negative, fraction.len()) {
            (false, _) => (seconds, fraction.into()),
            (true, 0) => (-seconds, String::new()),
            // -1.25 is -2 and 0.75.
            (true, len) => {
                let complement = |(at, digit): (usize, u8)| b'9' - (digit - b'0') + u8::from(at + 1 == len);
                (-seconds - 1, fraction.bytes().enumerate().map(complement).map(char::from).collect())
            }
        }
    }
}
