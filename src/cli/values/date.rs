//! Dates and times. A value is cut into numbers and words; the time and its zone are taken out, and what is left is
//! the date. The key is the seconds in UTC, in five bytes, then the digits of their fraction, then a zero.

/// The order of the parts of a date such as `01/02/03`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// What the two parts of a time such as `12:30` are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Clock {
    Hm,
    Ms,
}

/// How a value is written, as far as that bears on the reading of its column.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    /// Such as `24/01/15`, without dashes.
    ThreeNumbers {
        leading: u8,
    },
    /// Such as `Jan-24`.
    MonthAndNumber {
        number: u8,
    },
    /// `12:30` by itself.
    ShortTime {
        /// It starts with two digits.
        is_padded: bool,
        /// It can be a time of day: it is 24:00 at most, and has no fraction.
        is_of_day: bool,
        /// It must be minutes and seconds: it has a fraction, or is too late even for a timetable.
        is_in_minutes: bool,
    },
    /// `1:05:00` by itself.
    LongTime {
        is_padded: bool,
    },
    /// A time with `am`, `pm` or a zone, but no date.
    TimeOfDay,
    Other,
}

/// Each month's names in English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters or more will
/// do.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// Words that say nothing: ISO 8601's `T`, ordinal endings and joining words.
const FILLERS: &str = "t st nd rd th er of at de 年 月 日";
/// Zones by name, with their hours east of Greenwich.
const ZONES: [(&str, i64); 13] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("cet", 1),
    ("cest", 2),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
];
/// Years of two digits from this one on are in the 1900s, and lower ones in the 2000s, as in POSIX.
const FIRST_SHORT_YEAR: i64 = 69;
/// Timetables count the hours after midnight on from 24, but not as far as this.
const LATEST_TIMETABLE_HOUR: i64 = 30;
/// In seconds.
const DAY: i64 = 86_400;
/// A date without a year is put in this one, which is a leap year before all others.
const NO_YEAR: i64 = -396;
/// Added to the seconds, it keeps a key's first byte away from 0 and 255, as in the keys of numbers.
const KEY_OFFSET: i64 = 2 << 32;

/// The days since 1 March of the year -400, if there is such a date.
#[inline(always)]
fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    // Unsigned numbers divide faster.
    let [year, month, day] = [year + 400, month, day].map(|number| number as u32);
    let is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0));
    // The month's days: 31 and 30 take turns, starting anew in August, and February is shorter.
    let len = 30 + (month + month / 8) % 2 - u32::from(month == 2) * (2 - u32::from(is_leap));
    // Years that start in March have the leap day last. From March on, every five months have 153 days.
    let years = year - u32::from(month < 3);
    let months = (month + 9) % 12;
    let before = 365 * years + years / 4 - years / 100 + years / 400 + (153 * months + 2) / 5;
    ((1..=12).contains(&month) && (1..=len).contains(&day)).then(|| i64::from(before + day - 1))
}

/// Appends the key of a time. [`plain_key`] must give the same bytes.
#[inline]
fn push_key(seconds: i64, fraction: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(&(seconds + KEY_OFFSET).to_be_bytes()[3..]);
    if !fraction.is_empty() {
        out.extend_from_slice(fraction.trim_end_matches('0').as_bytes());
    }
    out.push(0);
}

pub(super) fn push_since_1970(seconds: i64, fraction: &str, out: &mut Vec<u8>) {
    push_key(DAY * days(1970, 1, 1).expect("a date") + seconds, fraction, out);
}

/// The bytes in the key of a time without a fraction.
pub(crate) const PLAIN_KEY_BYTES: usize = 6;

/// The short cut for `2024-03-05` and `2024-03-05 10:20:30`. The key is in the result's highest bytes.
#[inline(always)]
pub(crate) fn plain_key(value: &[u8]) -> Option<u64> {
    let pair = |high: u8, low: u8| {
        (high.is_ascii_digit() && low.is_ascii_digit())
            .then(|| 10 * i64::from(high - b'0') + i64::from(low - b'0'))
    };
    let (&[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1], time) = value.split_first_chunk()? else {
        return None;
    };
    let seconds = match *time {
        [] => 0,
        [b'T' | b' ', h0, h1, b':', m0, m1, b':', s0, s1]
        | [b'T' | b' ', h0, h1, b':', m0, m1, b':', s0, s1, b'Z'] => {
            clock([pair(h0, h1)?, pair(m0, m1)?, pair(s0, s1)?]).filter(|&seconds| seconds <= DAY)?
        }
        _ => return None,
    };
    let days = days(100 * pair(y0, y1)? + pair(y2, y3)?, pair(m0, m1)?, pair(d0, d1)?)?;
    Some(((DAY * days + seconds + KEY_OFFSET) as u64) << 24)
}

/// The seconds since midnight, if the minutes and the seconds are valid. A leap second is, and any hour.
fn clock([hours, minutes, seconds]: [i64; 3]) -> Option<i64> {
    (minutes < 60 && seconds <= 60).then_some(3600 * hours + 60 * minutes + seconds)
}

/// A number with its count of digits.
#[derive(Clone, Copy, Default)]
struct Digits {
    value: i64,
    len: usize,
}

/// What is left to read of a value.
struct Rest<'t>(&'t str);

impl<'t> Rest<'t> {
    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'t str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.find(|letter| !wanted(letter)).unwrap_or(self.0.len()));
        taken
    }

    fn digits(&mut self) -> Option<Digits> {
        let text = self.take_while(|letter| letter.is_ascii_digit());
        Some(Digits { value: text.parse().ok().filter(|_| text.len() <= 8)?, len: text.len() })
    }

    /// Takes one of `marks`, if a digit follows it.
    fn mark(&mut self, marks: &[char]) -> bool {
        let rest = self
            .0
            .strip_prefix(marks)
            .filter(|rest| rest.starts_with(|letter: char| letter.is_ascii_digit()));
        rest.map(|rest| self.0 = rest).is_some()
    }

    /// The seconds of `HH:MM:SS` or `HHMMSS`, whose `first` number has been read. The last parts may be missing.
    fn clock(&mut self, first: Digits) -> Option<i64> {
        let Digits { value, len } = first;
        match len {
            4 => clock([value / 100, value % 100, 0]),
            6 => clock([value / 10_000, value / 100 % 100, value % 100]),
            1..=3 => {
                let mut next = || {
                    if self.mark(&[':']) {
                        self.digits().filter(|part| part.len == 2).map(|part| part.value)
                    } else {
                        Some(0)
                    }
                };
                clock([value, next()?, next()?])
            }
            _ => None,
        }
    }
}

/// The parts of a value.
#[derive(Default)]
pub(super) struct Parts<'t> {
    /// The date's numbers, of which `count` are there.
    numbers: [Digits; 3],
    count: usize,
    month: Option<i64>,
    /// The numbers are an ISO year, week and weekday.
    has_week: bool,
    has_dashes: bool,
    /// A dash or an apostrophe joins the month's name to a number after it, as in `Jan-24`.
    is_month_joined: bool,
    /// The time since midnight, if the value has one.
    seconds: Option<i64>,
    /// How many colons the time has.
    colons: usize,
    /// How many digits the time's first number has.
    hour_digits: usize,
    has_am_or_pm: bool,
    fraction: &'t str,
    /// Seconds east of Greenwich.
    offset: Option<i64>,
}

fn abbreviates(word: &str, names: &str) -> bool {
    word.len() >= 3
        && names.split(' ').any(|name| {
            let mut letters = name.chars();
            word.chars().flat_map(char::to_lowercase).all(|letter| letters.next() == Some(letter))
        })
}

impl<'t> Parts<'t> {
    pub fn read(text: &'t str) -> Option<Self> {
        let mut parts = Self::default();
        let mut rest = Rest(text);
        let mut time_is_next = false;
        // `20240305102030`, or that without its seconds.
        if matches!(text.len(), 12 | 14)
            && text.bytes().all(|byte| byte.is_ascii_digit())
            && matches!(&text[..2], "19" | "20")
        {
            parts.numbers[0] = Rest(&text[..8]).digits()?;
            parts.count = 1;
            time_is_next = true;
            rest = Rest(&text[8..]);
        }
        while let Some(next) = rest.0.chars().next() {
            if next.is_ascii_digit() {
                let digits = rest.digits()?;
                // A number before a colon starts the time, unless it is a year, as in a web log's `10/Oct/2000:13:55`.
                if std::mem::take(&mut time_is_next) || digits.len < 4 && rest.0.starts_with(':') {
                    let time = rest.0;
                    parts.seconds.replace(rest.clock(digits)?).is_none().then_some(())?;
                    parts.colons = time[..time.len() - rest.0.len()].matches(':').count();
                    parts.hour_digits = digits.len;
                    if rest.mark(&['.', ',']) {
                        parts.fraction = rest.take_while(|letter| letter.is_ascii_digit());
                    }
                } else {
                    *parts.numbers.get_mut(parts.count)? = digits;
                    parts.count += 1;
                }
            } else if next.is_alphabetic() {
                let word = rest.take_while(char::is_alphabetic);
                time_is_next = word == "T";
                parts.word(word, &mut rest)?;
            } else if parts.seconds.is_some() && rest.mark(&['+', '-', '−']) {
                let digits = rest.digits()?;
                let offset = rest.clock(digits).filter(|&offset| offset < DAY)?;
                parts.offset = Some(if next == '+' { offset } else { -offset });
            } else if next.is_whitespace() || "-/.,:[]'".contains(next) {
                parts.has_dashes |= next == '-';
                rest.0 = &rest.0[next.len_utf8()..];
            } else {
                return None;
            }
        }
        Some(parts)
    }

    /// Takes in a word: a filler, a zone, `am` or `pm`, the `W` of a week, a weekday or a month. Fails for any other.
    fn word(&mut self, word: &str, rest: &mut Rest<'_>) -> Option<()> {
        let is = |name: &str| name.eq_ignore_ascii_case(word);
        let is_dotted =
            (is("a") || is("p")) && rest.0.get(..2).is_some_and(|next| next.eq_ignore_ascii_case(".m"));
        if FILLERS.split(' ').any(is) {
        } else if let Some(&(_, hours)) = ZONES.iter().find(|(name, _)| is(name)) {
            self.offset.get_or_insert(3600 * hours);
        } else if is("am") || is("pm") || is_dotted {
            rest.0 = &rest.0[2 * usize::from(is_dotted)..];
            self.has_am_or_pm = true;
            let seconds = self.seconds.filter(|&seconds| seconds < 13 * 3600)? % (DAY / 2);
            self.seconds = Some(seconds + i64::from(word.starts_with(['p', 'P'])) * DAY / 2);
        } else if word == "W" {
            self.has_week = true;
        } else if !abbreviates(word, WEEKDAYS) {
            let mut months = (1..).zip(MONTHS).filter(|(_, names)| abbreviates(word, names));
            let (month, _) = months.next()?;
            (months.next().is_none() && self.month.replace(month).is_none()).then_some(())?;
            self.is_month_joined =
                self.count == 0 && rest.0.trim_start_matches([' ', '.']).starts_with(['-', '\'']);
        }
        Some(())
    }

    /// The date, in the count of [`days`]. The `order` matters only for three numbers that do not start with a full
    /// year.
    fn days(&self, order: DateOrder) -> Option<i64> {
        let year = |Digits { value, len }| match len {
            4 => Some(value),
            2 => Some(value + if value < FIRST_SHORT_YEAR { 2000 } else { 1900 }),
            _ => None,
        };
        let small = |digits: Digits| (digits.len <= 2).then_some(digits.value);
        match (self.month, &self.numbers[..self.count]) {
            (None, &[first @ Digits { len: 4, .. }, week, ref rest @ ..]) if self.has_week => {
                let (week, weekday) = match (week.len, rest) {
                    (3, []) => (week.value / 10, week.value % 10),
                    _ => (small(week)?, rest.first().map_or(1, |weekday| weekday.value)),
                };
                // Week 1 is the one with 4 January, and day 0 was a Wednesday.
                let fourth = days(first.value, 1, 4)?;
                ((1..=53).contains(&week) && (1..=7).contains(&weekday))
                    .then_some(fourth - (fourth + 2) % 7 + 7 * (week - 1) + weekday - 1)
            }
            _ if self.has_week => None,
            (None, &[Digits { value, len: 8 }]) => days(value / 10_000, value / 100 % 100, value % 100),
            (month, &[Digits { value, len: 4 }]) => days(value, month.unwrap_or(1), 1),
            // Syslog's `Oct 11 22:14:15`.
            (Some(month), &[day]) if self.seconds.is_some() => days(NO_YEAR, month, small(day)?),
            (Some(month), &[last]) if self.is_month_joined => days(year(last)?, month, 1),
            (None, &[Digits { value, len: 4 }, Digits { value: day, len: 3 }]) => {
                Some(days(value, 1, 1)? + day - 1)
                    .filter(|&found| day > 0 && Some(found) <= days(value, 12, 31))
            }
            (None, &[Digits { value, len: 4 }, month] | &[month, Digits { value, len: 4 }]) => {
                days(value, small(month)?, 1)
            }
            (Some(month), &[Digits { value, len: 4 }, day]) => days(value, month, small(day)?),
            (Some(month), &[day, last]) => days(year(last)?, month, small(day)?),
            (None, &[Digits { value, len: 4 }, month, day]) => days(value, small(month)?, small(day)?),
            (None, &[first, second, third]) => match order {
                DateOrder::Dmy => days(year(third)?, small(second)?, small(first)?),
                DateOrder::Mdy => days(year(third)?, small(first)?, small(second)?),
                DateOrder::Ymd => days(year(first)?, small(second)?, small(third)?),
            },
            _ => None,
        }
    }

    /// Takes the number of `Jan-24` for a day, as if a time followed.
    pub fn read_as_day(&mut self) {
        if matches!(self.shape(), Shape::MonthAndNumber { .. }) {
            self.seconds = Some(0);
        }
    }

    fn has_date(&self) -> bool {
        self.count > 0 || self.month.is_some()
    }

    pub fn shape(&self) -> Shape {
        let is_padded = self.hour_digits == 2;
        match (self.seconds, self.numbers) {
            (_, [first, ..]) if self.count == 3 && first.len <= 2 && !self.has_dashes => {
                Shape::ThreeNumbers { leading: first.value as u8 }
            }
            (None, [first, ..]) if self.is_month_joined && self.count == 1 && first.len <= 2 => {
                Shape::MonthAndNumber { number: first.value as u8 }
            }
            _ if self.has_date() => Shape::Other,
            _ if self.has_am_or_pm || self.offset.is_some() => Shape::TimeOfDay,
            (Some(seconds), _) if self.colons == 1 => Shape::ShortTime {
                is_padded,
                is_of_day: seconds <= DAY && self.fraction.is_empty(),
                is_in_minutes: seconds >= LATEST_TIMETABLE_HOUR * 3600 || !self.fraction.is_empty(),
            },
            _ if self.colons == 2 => Shape::LongTime { is_padded },
            _ => Shape::Other,
        }
    }

    /// The start of the value's day, in seconds, if it is a date in this `order`. A time without a date comes before
    /// all dates.
    pub fn start(&self, order: DateOrder) -> Option<i64> {
        if self.has_date() {
            Some(self.days(order).filter(|_| self.seconds.is_none_or(|seconds| seconds <= DAY))? * DAY)
        } else {
            self.seconds.map(|_| DAY)
        }
    }

    /// Appends the key, given the [`start`](Self::start). A time without a zone counts as UTC.
    pub fn push_key(&self, start: i64, clock: Clock, out: &mut Vec<u8>) {
        let seconds = self.seconds.unwrap_or(0) / if clock == Clock::Ms { 60 } else { 1 };
        push_key(start + seconds - self.offset.unwrap_or(0), self.fraction, out);
    }
}
