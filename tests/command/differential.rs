//! Random flags on awkward inputs, against GNU sort. `CASES` and `FIRST_CASE` choose the seeds.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::*;

const WORDS: &str = "|a|A|b|ab|aB|Z|_|~|a~|.|..|.a|.a.b|.1|a.b|a.tar.gz|a1.tar.gz|a.~1|a-1.2|a01|a1|a10|a.1b|1.0~rc1|0|00|-0|-|+1|1|01|1.|1.0|1.50|1.5|.5|-.5|-1|-10|\
    9|10|1,000|1e2|1E-2|1e|100|0x10|0X1p4|0x.8|0x|0xg|16|1e5000|-1e5000|1e-5000|inf|-INF|Infinity|123456789012345678|-123456789012345678|1K|1k|2M|2m|-1K|0K|1.K|.K|1.5G|1Y|K|\
    jan|JAN|Feb|dec|December|ja|\u{1}|\u{7f}|é|\r|\u{b}1|=|,|:";

fn input(random: &mut Random, end: u8) -> Vec<u8> {
    let words: Vec<&str> = WORDS.split('|').collect();
    let first = random.below(words.len());
    let spread = random.pick(&[3, 12, words.len()]);
    let mut text = Vec::new();
    for _ in 0..random.pick(&[0, 1, 2, 6, 25, 25]) {
        for _ in 0..random.pick(&[0, 1, 1, 2, 3, 5]) {
            text.extend(words[(first + random.below(spread)) % words.len()].bytes());
            text.extend(random.pick(&[
                &b""[..],
                b"",
                b" ",
                b" ",
                b"  ",
                b"\t",
                b":",
                b",",
                b"\0",
                b"\n",
                b"\xFF",
            ]));
        }
        text.push(end);
    }
    if random.one_in(5) {
        text.pop();
    }
    text
}

fn letters(random: &mut Random) -> String {
    (0..random.pick(&[0, 0, 0, 1, 1, 2])).map(|_| char::from(random.pick(b"bbdfghiMnnRrrV"))).collect()
}

fn position(random: &mut Random) -> String {
    let field = if random.one_in(60) {
        random.pick(&["0", "", "99999999999999999999", "x"])
    } else {
        random.pick(&["1", "1", "2", "2", "3", "5"])
    };
    format!("{field}{}{}", random.pick(&["", "", "", "", "", ".1", ".2", ".3", ".9"]), letters(random))
        + if random.one_in(80) { ".0" } else { "" }
}

fn flags(random: &mut Random) -> Vec<Vec<u8>> {
    let mut flags: Vec<String> =
        letters(random).chars().chain(letters(random).chars()).map(|letter| format!("-{letter}")).collect();
    for _ in 0..random.pick(&[0, 0, 1, 1, 2, 3]) {
        let key = position(random)
            + &if random.one_in(3) {
                String::new()
            } else {
                format!(",{}{}", position(random), if random.one_in(20) { ".0" } else { "" })
            };
        flags.push(format!("{}{key}", random.pick(&["-k", "-k", "-k|", "--key=", "--k|"])));
    }
    let common = ["-s", "-u", "-u", "-z", "-m", "-c", "-C", "-t:", "-t,", "-t| ", "-t|\t", "-ru"];
    let rare = "-t\\0 -t= -t|- -t| -tab --sort=n --sort=ver --sort=x --sort|month --check=q --check --check=loud --rev --sta --u --r --ver-sort --version-s \
        --human --he=1 --ignore-c --ignore --field-sep=: --zero --merge -S1M -S|1 -S50% -S1x -S1Y --buffer-size=1b --batch-size=2 --batch-size=1 --parallel=3 --parallel=0 \
        -T. -x --nonsense -k +1 +1|-2 +0.1n|-1.2 -- missing . --co=cat -o|out|-o|other";
    flags.extend((0..random.below(4)).map(|_| random.pick(&common).to_owned()));
    flags.extend(random.one_in(4).then(|| random.pick(&rare.split(' ').collect::<Vec<_>>()).to_owned()));
    for index in 1..flags.len() {
        flags.swap(index, random.below(index + 1));
    }
    flags.iter().flat_map(|flag| flag.split('|')).map(|word| word.into()).collect()
}

#[test]
fn random_flags_match_gnu_sort() {
    let setting = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let (first, cases): (u64, u64) = (setting("FIRST_CASE", 0), setting("CASES", 4000));
    let folder = Folder::new();
    folder.write("seed", "sixteen bytes or more");
    let mut statuses = [0; 3];
    for seed in first..first + cases {
        let random = &mut Random(seed << 20);
        let mut words = flags(random);
        let end = if words.iter().any(|word| word.starts_with(b"-z") || word.starts_with(b"--z")) {
            0
        } else {
            b'\n'
        };
        let stdin = input(random, end);
        let mut inputs = Vec::new();
        for name in &["one", "-", "two", "three"][..random.pick(&[0, 1, 1, 1, 2, 4])] {
            inputs.push(input(random, end));
            folder.write(name, &inputs[inputs.len() - 1]);
            let at = if random.one_in(4) { 0 } else { words.len() };
            words.insert(at, name.bytes().collect());
        }
        let words: Vec<OsString> =
            [b"--random-source=seed".to_vec()].into_iter().chain(words).map(OsString::from_vec).collect();
        let theirs = folder.run("sort", &words, &stdin);
        let ours = folder.run(NUMASORT, &[&["--raw".into()], &words[..]].concat(), &stdin);
        let show = |output: &Output| {
            format!("{}\n{}\n{}", output.status, output.stdout.escape_ascii(), output.stderr.escape_ascii())
        };
        let finding = |output: &Output| {
            let message = output.stderr.splitn(2, |&byte| byte == b':').nth(1)?;
            (message.windows(8).any(|word| word == b"disorder") && end != 0).then(|| message.to_vec())
        };
        // A bad word has its own status, so with a second mistake it matters which is found first.
        let bad_word = |output: &Output| {
            output.stderr.windows(9).any(|text| text == b"valid are" || text == b"Valid arg")
        };
        if bad_word(&ours) != bad_word(&theirs) && ours.status.code().max(theirs.status.code()) == Some(2) {
            continue;
        }
        assert!(
            ours.status == theirs.status
                && (ours.stdout == theirs.stdout || ours.status.code() == Some(2))
                && finding(&ours) == finding(&theirs),
            "seed {seed}: {words:?}\nGNU: {}\nours: {}",
            show(&theirs),
            show(&ours),
        );
        statuses[ours.status.code().unwrap() as usize] += 1;
    }
    assert!(
        statuses[0] > cases / 3 && statuses[1] > cases / 100 && statuses[2] > cases / 100,
        "{statuses:?}"
    );
}
