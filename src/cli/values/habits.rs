//! What a column's first cells show of how it writes dates and times, and how each cell is read by that.

use super::date::{self, Clock, DateOrder, Parts, Shape};
use super::epoch::{Count, MILLISECOND_DIGITS};

/// Why a cell has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unreadable {
    /// It is no number, or no date, in any form.
    Odd,
    /// It has a form that has been ruled out for its column.
    Contradicts(Question),
    /// The forms that the column may have give it different values.
    Ambiguous(Question),
}

/// What a column has to settle before its cells can be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Question {
    /// The decimal mark.
    Mark,
    /// The order of day, month and year.
    Order,
    /// Whether `12:30` is hours and minutes, or minutes and seconds.
    Clock,
}

/// How `12:30` is read where no date, `am` or `pm` goes with it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ShortTimes {
    As(Clock),
    /// The column has times of day, so the first number is an hour, up to 24.
    OfDay,
    /// No time in the column has three parts, so either reading gives the same order.
    Alone,
    /// The column does not say, and it matters.
    Open,
}

/// How a bare number of up to ten digits is read.
#[derive(Clone, Copy, Debug, PartialEq)]
enum EpochCounts {
    /// Up to eight digits are a year or `YYYYMMDD`, and nine or ten are seconds since 1970.
    Rare,
    Seconds,
    Milliseconds,
}

/// What has been settled about a column of dates and times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Habits {
    /// Which of [`ORDERS`] the column may have.
    orders: [bool; 3],
    short_times: ShortTimes,
    counts: EpochCounts,
    /// The number of `Jan-24` is a day, and no year.
    months_have_days: bool,
}

const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];

/// What a column's first cells have held.
#[derive(Default)]
struct Evidence {
    /// A bit for each value of the first number in dates such as `24/01/15`.
    leading: u128,
    /// A bit for each value of the number in dates such as `Jan-24`.
    after_months: u128,
    has_short_time: bool,
    has_long_time: bool,
    /// Some time is not written as times of day are, with two digits up to 24.
    has_loose_time: bool,
    has_minutes: bool,
    has_time_of_day: bool,
    /// How many bare numbers can only be counts since 1970, less how many are dates.
    count_lead: isize,
    /// Some count has 11 to 13 digits.
    has_milliseconds: bool,
    /// Some count looks like milliseconds close to 1970 or before it, so shorter counts may be milliseconds too.
    has_early_milliseconds: bool,
}

/// Whether `numbers`, which has a bit for each, holds at least 28 of 1 to 31 and nothing else. Years would not.
fn are_days(numbers: u128) -> bool {
    numbers & !0xFFFF_FFFE == 0 && numbers.count_ones() >= 28
}

impl Evidence {
    fn add(&mut self, text: &str, parts: Option<&Parts<'_>>) {
        if let Some(count) = Count::read(text) {
            let is_date = parts.is_some_and(|parts| parts.start(DateOrder::Ymd).is_some());
            self.count_lead += isize::from(count.is_telling() && !is_date) - isize::from(is_date);
            // As seconds, ten digits from a 4 on would lie after the year 2096.
            self.has_early_milliseconds |= match count.whole.len() {
                10 => count.whole >= "4",
                MILLISECOND_DIGITS => true,
                12 | 13 => text.starts_with('-'),
                _ => false,
            };
            self.has_milliseconds |= (MILLISECOND_DIGITS..=13).contains(&count.whole.len());
        }
        match parts.map(Parts::shape) {
            Some(Shape::ThreeNumbers { leading }) => self.leading |= 1 << leading,
            Some(Shape::MonthAndNumber { number }) => self.after_months |= 1 << number,
            Some(Shape::ShortTime { is_padded, is_of_day, is_in_minutes }) => {
                self.has_short_time = true;
                self.has_loose_time |= !(is_padded && is_of_day);
                self.has_minutes |= is_in_minutes;
            }
            Some(Shape::LongTime { is_padded }) => {
                self.has_long_time = true;
                self.has_loose_time |= !is_padded;
            }
            Some(Shape::TimeOfDay) => self.has_time_of_day = true,
            Some(Shape::Other) | None => {}
        }
    }

    fn short_times(&self) -> ShortTimes {
        match self {
            Self { has_minutes: true, has_time_of_day: false, .. } => ShortTimes::As(Clock::Ms),
            Self { has_time_of_day: true, .. } => ShortTimes::OfDay,
            Self { has_short_time: true, has_long_time: false, .. } => ShortTimes::Alone,
            Self { has_loose_time: true, .. } => ShortTimes::Open,
            _ => ShortTimes::OfDay,
        }
    }
}

impl Habits {
    /// The habits that the flags give, and else those that the column's first `cells` show. The cells are trimmed.
    pub fn study<'t>(
        order: Option<DateOrder>,
        clock: Option<Clock>,
        cells: impl Iterator<Item = &'t str>,
    ) -> Self {
        let mut orders = ORDERS.map(|own| order.is_none_or(|order| order == own));
        let mut evidence = Evidence::default();
        for text in cells {
            let parts = Parts::read(text);
            evidence.add(text, parts.as_ref());
            let fits =
                |index: usize| parts.as_ref().is_some_and(|parts| parts.start(ORDERS[index]).is_some());
            let fitting = std::array::from_fn(|index| orders[index] && fits(index));
            if fitting.contains(&true) {
                orders = fitting;
            }
        }
        if orders[0] && are_days(evidence.leading) {
            orders = [true, false, false];
        }
        let counts = match evidence {
            Evidence { count_lead: ..=0, .. } => EpochCounts::Rare,
            Evidence { has_milliseconds: true, has_early_milliseconds: true, .. } => {
                EpochCounts::Milliseconds
            }
            _ => EpochCounts::Seconds,
        };
        Self {
            orders,
            short_times: clock.map_or(evidence.short_times(), ShortTimes::As),
            counts,
            months_have_days: are_days(evidence.after_months),
        }
    }

    /// All ways of settling what is open.
    pub fn answers(self) -> Vec<Self> {
        let times = match self.short_times {
            ShortTimes::Open => vec![ShortTimes::As(Clock::Hm), ShortTimes::As(Clock::Ms)],
            settled => vec![settled],
        };
        let with_order = |index: usize| {
            let orders = std::array::from_fn(|other| other == index);
            times.iter().map(move |&short_times| Self { orders, short_times, ..self })
        };
        (0..ORDERS.len()).filter(|&index| self.orders[index]).flat_map(with_order).collect()
    }

    /// The column's answer to `question`, for a message.
    pub fn describe(self, question: Question) -> &'static str {
        match (question, self.orders) {
            (Question::Clock, _) => "times of day",
            (_, [true, ..]) => "the day first",
            (_, [_, true, _]) => "the month first",
            _ => "the year first",
        }
    }

    /// Appends the key of a trimmed value.
    pub fn encode(self, text: &str, out: &mut Vec<u8>) -> Result<(), Unreadable> {
        let count = Count::read(text).filter(|count| count.is_telling() || self.counts != EpochCounts::Rare);
        let mut parts = Parts::read(text);
        parts.iter_mut().filter(|_| self.months_have_days).for_each(Parts::read_as_day);
        // `202403051020` is a date, unless its column has counts. With seconds too, it would be a count in 1970.
        let is_date = |count: &Count<'_>| {
            (self.counts == EpochCounts::Rare || count.whole.len() == 14)
                && parts.as_ref().is_some_and(|parts| self.start(parts).is_ok())
        };
        if let Some(count) = count.filter(|count| !is_date(count)) {
            let (seconds, fraction) = count.seconds(self.counts == EpochCounts::Milliseconds);
            date::push_since_1970(seconds, &fraction, out);
            return Ok(());
        }
        let parts = parts.ok_or(Unreadable::Odd)?;
        parts.push_key(self.start(&parts)?, self.clock(parts.shape())?, out);
        Ok(())
    }

    /// The start of a value's day, in the orders that the column may have.
    fn start(self, parts: &Parts<'_>) -> Result<i64, Unreadable> {
        let in_orders = |wanted: bool| {
            let orders = ORDERS.into_iter().zip(self.orders).filter(move |&(_, is_open)| is_open == wanted);
            orders.filter_map(|(order, _)| parts.start(order))
        };
        let mut starts = in_orders(true);
        match starts.next() {
            Some(start) if starts.all(|other| other == start) => Ok(start),
            Some(_) => Err(Unreadable::Ambiguous(Question::Order)),
            None if in_orders(false).next().is_some() => Err(Unreadable::Contradicts(Question::Order)),
            None => Err(Unreadable::Odd),
        }
    }

    fn clock(self, shape: Shape) -> Result<Clock, Unreadable> {
        match (self.short_times, shape) {
            (ShortTimes::As(clock), Shape::ShortTime { .. }) => Ok(clock),
            (ShortTimes::OfDay, Shape::ShortTime { is_of_day: false, .. }) => {
                Err(Unreadable::Contradicts(Question::Clock))
            }
            (ShortTimes::Open, Shape::ShortTime { .. })
            | (ShortTimes::Alone, Shape::LongTime { is_padded: false }) => {
                Err(Unreadable::Ambiguous(Question::Clock))
            }
            _ => Ok(Clock::Hm),
        }
    }
}
