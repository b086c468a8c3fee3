//! Numbers as spreadsheets write them: `-1,234.50`, `1.234,5 €`, `(12)`, `7 %`, `1.5E+3`. Sizes are numbers with a unit.

use crate::cli::order::number::{Decimal, UNITS};

/// What stands between a number's whole part and its fraction. The other mark groups the digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DecimalMark {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

impl DecimalMark {
    pub fn byte(self) -> u8 {
        if self == Self::Point { b'.' } else { b',' }
    }
}

/// Currencies that are written in letters. Any letters before a `$` count too.
const CURRENCIES: &[&str] = &[
    "USD", "EUR", "GBP", "JPY", "CHF", "CNY", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF",
    "INR", "BRL", "MXN", "RUB", "ZAR", "KRW", "SGD", "HKD", "TRY", "kr", "kr.", "zł", "Kč", "Ft", "Fr.",
    "lei", "Rs", "Rs.", "R", "руб.",
];
/// The keys of minus and plus infinity. Those of `Decimal::encode` start with 2 to 253.
const INFINITIES: [u8; 2] = [1, 254];

/// What stands around the digits.
#[derive(Default)]
struct Affixes {
    signs: usize,
    negative: bool,
    /// The power of ten that a percent sign stands for.
    scale: i64,
}

impl Affixes {
    /// Takes in the text before or after the digits. Fails unless it has only currencies, blanks, a sign and a percent
    /// sign.
    fn read(&mut self, mut text: &str) -> Option<()> {
        while let Some(next) = text.chars().next() {
            let mut len = next.len_utf8();
            match next {
                '-' | '−' | '–' | '+' => {
                    self.signs += 1;
                    self.negative = next != '+';
                }
                '%' | '‰' if self.scale == 0 => self.scale = if next == '%' { -2 } else { -3 },
                '$' | '¢'..='¥' | '\u{20A0}'..='\u{20C0}' | '฿' | '￥' | '円' | '元' => {}
                _ if next.is_whitespace() => {}
                _ => {
                    len = text
                        .find(|letter: char| !letter.is_alphabetic() && letter != '.')
                        .unwrap_or(text.len());
                    let is_dollar = (1..=2).contains(&len) && text[len..].starts_with('$');
                    (is_dollar || CURRENCIES.contains(&&text[..len])).then_some(())?;
                }
            }
            text = &text[len..];
        }
        (self.signs <= 1).then_some(())
    }
}

/// Whether `whole` is digits in groups: three in the last, and in the others three, or two as in India.
fn is_grouped(whole: &str, mark: DecimalMark) -> bool {
    let Some(separator) = whole.chars().find(|letter| !letter.is_ascii_digit()) else { return true };
    let other_mark = if mark == DecimalMark::Point { ',' } else { '.' };
    let mut groups = whole.split(separator);
    let (first, last) = (groups.next().unwrap_or_default(), groups.next_back().unwrap_or_default());
    let has = |group: &str, least: usize| {
        (least..=3).contains(&group.len()) && group.bytes().all(|byte| byte.is_ascii_digit())
    };
    (separator == other_mark || separator.is_whitespace() || matches!(separator, '\'' | '’'))
        && has(first, 1)
        && !first.starts_with('0')
        && has(last, 3)
        && groups.all(|group| has(group, 2))
}

/// Whether `text` has a currency whose users write a decimal point.
pub(super) fn has_currency_of_points(text: &str) -> bool {
    text.contains(['$', '£', '¥']) && !text.contains("R$") || text.contains("USD") || text.contains("GBP")
}

/// A factor of a thousand or of 1024 to some power.
#[derive(Clone, Copy, Default)]
pub(super) struct SizeUnit {
    thousands: usize,
    kibis: usize,
}

/// A size's number and its unit. `kB` and `MB` count in thousands; `KiB`, and a bare `K` as in `du -h`, in 1024s.
pub(super) fn split_unit(text: &str) -> Option<(&str, SizeUnit)> {
    let (number, suffix) = text.split_at(text.rfind(|letter: char| letter.is_ascii_digit())? + 1);
    let is_any = |word: &str, names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(word));
    // A rate, or a bound such as `5K+`.
    let name = suffix.split('/').next()?.trim_start_matches('.').trim().trim_end_matches('+');
    let name = ["ps", "its", "it"].iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(name);
    if is_any(name, &["", "B", "byte", "bytes"]) {
        return Some((number, SizeUnit::default()));
    }
    let power = 1 + UNITS.iter().position(|unit| unit.eq_ignore_ascii_case(&name.as_bytes()[0]))?;
    let unit = match &name[1..] {
        "B" | "b" => SizeUnit { thousands: power, kibis: 0 },
        rest if is_any(rest, &["", "i", "iB"]) => SizeUnit { thousands: 0, kibis: power },
        // As for `-h`, anything may follow a letter that touches the number.
        _ if suffix.starts_with(name) => SizeUnit { thousands: 0, kibis: power },
        _ => return None,
    };
    Some((number, unit))
}

/// Multiplies the decimal `digits` by 1024.
fn times_1024(digits: &mut Vec<u8>) {
    let mut carry = 0;
    for digit in digits.iter_mut().rev() {
        carry += 1024 * u32::from(*digit - b'0');
        (*digit, carry) = (b'0' + (carry % 10) as u8, carry / 10);
    }
    digits.splice(..0, carry.to_string().bytes());
}

/// Appends the key of `text` times the `unit`. It is the key that `-n` gives the same number.
pub(super) fn encode(text: &str, mark: DecimalMark, unit: SizeUnit, out: &mut Vec<u8>) -> Option<()> {
    let point = char::from(mark.byte());
    let Some(first) = text.find(|letter: char| letter.is_ascii_digit()) else {
        let word = text.strip_prefix(['-', '+']).unwrap_or(text);
        let is_infinite = ["inf", "infinity", "∞"].iter().any(|name| name.eq_ignore_ascii_case(word));
        return is_infinite.then(|| out.push(INFINITIES[usize::from(!text.starts_with('-'))]));
    };
    let end = text.rfind(|letter: char| letter.is_ascii_digit())? + 1;
    // The mark may lead or trail the digits, as in ".5" and "5.", unless it ends a currency.
    let leads =
        text[..first].strip_suffix(point).is_some_and(|before| !before.ends_with(char::is_alphabetic));
    let start = first - usize::from(leads);
    let end = end + usize::from(text[end..].starts_with(point));
    let digits = &text[start..end];
    let (mut before, mut after) = (&text[..start], &text[end..]);

    let mut affixes = Affixes::default();
    // Accountants put losses in brackets.
    let (left, right) = (before.split_once('('), after.split_once(')'));
    if let (Some((outer_left, inner_left)), Some((inner_right, outer_right))) = (left, right) {
        [outer_left, "-", outer_right].into_iter().try_for_each(|part| affixes.read(part))?;
        (before, after) = (inner_left, inner_right);
    }
    affixes.read(before)?;
    affixes.read(after)?;

    let (mantissa, exponent) = match digits.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (digits, 0),
    };
    let (whole, fraction) = mantissa.split_once(point).unwrap_or((mantissa, ""));
    (is_grouped(whole, mark) && fraction.bytes().all(|byte| byte.is_ascii_digit())).then_some(())?;
    // The digits without their separators, as a rule on the stack.
    let mut own = [0; 64];
    let long: Vec<u8>;
    let plain = whole.bytes().filter(u8::is_ascii_digit);
    let whole = if whole.len() <= own.len() {
        let len = own.iter_mut().zip(plain).map(|(place, digit)| *place = digit).count();
        &own[..len]
    } else {
        long = plain.collect();
        &long
    };
    let number = Decimal { negative: affixes.negative, whole, fraction: fraction.as_bytes() };
    let scale = i64::from(exponent) + affixes.scale + 3 * unit.thousands as i64;
    if unit.kibis == 0 {
        number.encode(scale, out);
    } else {
        let mut digits: Vec<u8> = number.digits().collect();
        (0..unit.kibis).for_each(|_| times_1024(&mut digits));
        Decimal { whole: &digits, fraction: &[], ..number }.encode(scale - fraction.len() as i64, out);
    }
    Some(())
}
