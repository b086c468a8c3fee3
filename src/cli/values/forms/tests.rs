use super::*;

fn studied(kind: Kind, cells: &str, are_all: bool) -> Forms {
    let cell = |text: &str| Sampled { value: text.into(), is_among_commas: false };
    Forms::study(kind, Given::default(), &Vec::from_iter(cells.split(['|', ';']).map(cell)), are_all)
}

fn open(kind: Kind) -> Forms {
    studied(kind, "", false)
}

/// Values between two bars are equal, and less than those after them.
#[track_caller]
fn assert_rising(forms: Forms, values: &str) {
    let mut before = Vec::new();
    for equal in values.split('|') {
        let key = |text: &str| forms.key(text.as_bytes()).unwrap_or_else(|why| panic!("{text}: {why:?}"));
        let keys: Vec<_> = equal.split(';').map(key).collect();
        assert!(keys.iter().all(|key| *key == keys[0]) && before < keys[0], "{equal}");
        before.clone_from(&keys[0]);
    }
}

/// The same for a column that starts with these values.
#[track_caller]
fn assert_column_rises(kind: Kind, values: &str) {
    assert_rising(studied(kind, values, false), values);
}

#[track_caller]
fn assert_all(forms: Forms, values: &str, why: Unreadable) {
    for text in values.split('|') {
        assert_eq!(forms.key(text.as_bytes()), Err(why), "{text}");
    }
}

#[test]
fn numbers() {
    let forms = open(Kind::Number);
    assert_rising(
        forms,
        "-inf|(1,234.50);-1.234,5;1234.5-;−1 234,50 €;-$1,234.5;$-1234.50|-1|0;-0;0,00;+0%|1e-3;1‰;0.001|.5;50%;50 %;0,5;5E-1|\
         1,25;1.25;=\"1.25\";'1.25; 1.25 ; \"1.25\"|1000;1e3;1'000;EUR 1000;1\u{A0}000 kr|1,23,456.5;123456.5|1,234,567;1.234.567|1e400|Infinity",
    );
    assert_all(forms, "1,234|12.500|$1,000", Unreadable::Ambiguous(Question::Mark));
    assert_all(forms, "abc|1,2,3|1.2.3|12 34|5 kg|--5|(5|1e|$|$ -|2024-01-05|1,234.5,6|5%%", Unreadable::Odd);
    assert_eq!(forms.key(b" N/A "), Ok(Vec::new()));
    assert_all(studied(Kind::Number, "1,234|1.5", false), "1,5", Unreadable::Contradicts(Question::Mark));
}

#[test]
fn a_mark_is_asked_for_only_where_it_matters() {
    assert_column_rises(Kind::Number, "$900|$65,548|£70,000");
    for (cells, are_all, is_settled) in [
        ("1,200|65,548", true, true),
        ("1,200|65,548", false, false),
        ("900|65,548", true, false),
        ("R$ 900|R$ 65,548", false, false),
        ("$900|$65.548", false, false),
    ] {
        assert_eq!(studied(Kind::Number, cells, are_all).mark().is_some(), is_settled, "{cells}");
    }
}

#[test]
fn sizes() {
    assert_column_rises(
        Kind::Size,
        "-1K|0;0 B;0.0G|999 bytes|1 kB;1KB;1000|1K;1k;1 KiB;1Ki;1024B|1.5K;1536|3 KiB|1 MB|1M;1024K|2000K|900 MB|1.5 GB|1.5G|1 EB|1Y",
    );
    assert_column_rises(Kind::Size, "1.234K|2K");
    assert_column_rises(Kind::Size, "5K+|100kB/s|10 MB/s|20Mbit|1Gbps|2Gx");
    assert_column_rises(Kind::Size, "900 MB|1,5 GB");
    assert_all(open(Kind::Size), "GB|5 kg|5 MBs|big", Unreadable::Odd);
}

#[test]
fn dates() {
    let forms = open(Kind::Time);
    assert_rising(
        forms,
        "12:30 AM;0:30|9:05|1:05 pm;13:05:00|Feb 29 23:00:00|Oct  1 22:14:15|Oct 11 22:14:15;11 Oct 22:14:15|0001-01-01|\
         Dec-99|31.12.99;1999-12-31;12/31/1999|2000-02-29|\
         10/Oct/2000:13:55:36 -0700;2000-10-10T20:55:36Z;Tue Oct 10 20:55:36 UTC 2000;20001010T205536Z;20001010205536;\
         Tue, 10 Oct 2000 15:55:36 EST;971211336;971211336000;971211336000000;971211336000000000|\
         2024;2024-01;January 2024;Jan-24;Jan '24;1/1/2024;2024-W01-1;2024-001;2024-01-01T05:30+05:30;2023-12-31 19:00-05|\
         2024-01-01 00:00:00.05|2024-01-01T00:00:00,5;2024-01-01 00:00:00.500;1704067200.5;1704067200500|\
         2024-03-05;20240305;2024/3/5;5 March 2024;Mar 5th, 2024;05-Mar-24;5. März 2024;5 de marzo de 2024;2024-Mar-05;2024年3月5日",
    );
    assert_all(forms, "01/02/2024|1.2.24|24-01-15|24/01/15", Unreadable::Ambiguous(Question::Order));
    assert_all(
        forms,
        "2023-02-29|0000-00-00|13/13/2024|45321|Mar 24|24-Mar|2024-01-01 25:00|2024-01-01 10:00 XYZ|soon|1/2",
        Unreadable::Odd,
    );
}

#[test]
fn short_years_are_told_from_days_by_evidence() {
    assert_column_rises(Kind::Time, "31/12/99|15/01/24");
    assert_column_rises(Kind::Time, "99/12/31|24/01/15");
    let january = Vec::from_iter((1..=31).map(|day| format!("Jan-{day:02}"))).join("|");
    assert_column_rises(Kind::Time, &(january + "|Feb-01"));
    let month = Vec::from_iter((1..=31).map(|day| format!("{day}/01/24"))).join("|");
    assert_column_rises(Kind::Time, &(month + "|01/02/24"));
    assert_rising(studied(Kind::Time, "15/01/24|16/01/24", true), "15/01/24|16/01/24");
    assert_all(
        studied(Kind::Time, "24/01/15|23/12/20", true),
        "24/01/15",
        Unreadable::Ambiguous(Question::Order),
    );
}

#[test]
fn counts_since_1970() {
    assert_column_rises(Kind::Time, "5000000000|631152000000|946684800000");
    assert_column_rises(Kind::Time, "2024-01-01|202403051200");
    assert_column_rises(
        Kind::Time,
        "-1000000000|-1.75|-1.25|-1|0|2024|19700101|1000000000|1700000000;1700000000000",
    );
    assert_column_rises(
        Kind::Time,
        "-500000000001|-500000000000|-5|7|5000000000|1972-01-01|90000000000|1700000000000",
    );
}

#[test]
fn short_times() {
    assert_all(studied(Kind::Time, "25:10|08:15:30", false), "25:10", Unreadable::Ambiguous(Question::Clock));
    assert_column_rises(Kind::Time, "5:30;0:05:30|59:30|1:05:00");
    assert_column_rises(Kind::Time, "5:30.25|1:05:00");
    assert_column_rises(Kind::Time, "01:05:00|05:30|23:00:10");
    assert_column_rises(Kind::Time, "1:05 am|5:30|9:00:10");
    assert_column_rises(Kind::Time, "5:30|9:15|11:00");
    assert_all(studied(Kind::Time, "5:30|1:05:00", true), "5:30", Unreadable::Ambiguous(Question::Clock));
    assert_all(studied(Kind::Time, "5:30", false), "1:05:00", Unreadable::Ambiguous(Question::Clock));
    assert_all(studied(Kind::Time, "01:05:00", false), "59:30", Unreadable::Contradicts(Question::Clock));
}
