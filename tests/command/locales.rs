//! `--locale`, against GNU sort under the same one. The locales are compiled for the tests.

use std::sync::LazyLock;

use super::*;

const LOCALES: [&str; 3] = ["en_US.UTF-8", "de_DE.UTF-8", "de_DE.ISO-8859-1"];

/// The folder that holds those locales.
static INSTALLED: LazyLock<String> = LazyLock::new(|| {
    let home = format!("{}/locales", env!("CARGO_TARGET_TMPDIR"));
    for name in LOCALES {
        let (language, code) = name.split_once('.').unwrap();
        Folder::new().output(&format!("mkdir -p '{home}' && cd '{home}' && {{ [ -d {name} ] || {{ localedef -i {language} -f {code} ./$$ && mv $$ {name}; }} }}"));
    }
    home
});

/// A script that runs `script` where those locales exist, with `LC_ALL` set to `locale`.
///
/// It starts a new bash, which looks for locales only where `LOCPATH` pointed at its own start.
fn under(locale: &str, script: &str) -> String {
    let escaped = script.replace('\'', r"'\''");
    format!("env LOCPATH='{}' LC_ALL={locale} bash -o pipefail -c '{escaped}'", *INSTALLED)
}

/// Short lines, of which many differ only in accents, case and punctuation.
fn words(random: &mut Random, lines: usize) -> Vec<u8> {
    let pieces: Vec<&str> =
        "a|A|ä|á|b|B|ß|é|e| | |-|.|,|_|(|)|1|10|1,5|1.000|2,000|-3|1,5K|2M|jan|Mär|Okt|dec|\u{301}|я|中"
            .split('|')
            .collect();
    let line = |_| (0..random.below(7)).map(|_| random.pick(&pieces)).collect::<String>() + "\n";
    (0..lines).map(line).collect::<String>().into_bytes()
}

#[test]
fn every_ordering_matches_gnu_sort() {
    let folder = Folder::new();
    folder.write("in", words(&mut Random(1), 3000));
    folder.write("seed", "sixteen bytes or more");
    for locale in LOCALES {
        for flags in [
            "",
            "-r",
            "-u",
            "-f",
            "-fu",
            "-d",
            "-i",
            "-n",
            "-nu",
            "-h",
            "-g",
            "-M",
            "-V",
            "-R",
            "-k2,2 -s",
            "-k2r -k1,1n",
            "-t, -k2,2 -u",
            "-z",
        ] {
            let flags = format!("{flags} --random-source seed in");
            folder.assert_same(
                &under("C", &format!("$NUMASORT --locale={locale} {flags} 2>/dev/null")),
                &under(locale, &format!("sort {flags}")),
            );
        }
    }
}

#[test]
fn the_order_is_strcolls_in_every_mode() {
    let folder = Folder::new();
    let english = |script: &str| under("en_US.UTF-8", script);
    folder.write("in", words(&mut Random(2), 60_000));
    let same = |ours: &str, theirs: &str| folder.assert_same(&english(ours), &english(theirs));
    folder.output(&english("sort in >sorted && split -n r/3 sorted part"));
    // Without mending, the test would not pass: strxfrm gives another order.
    let by_key = "import locale, sys; locale.setlocale(locale.LC_ALL, ''); sys.stdout.writelines(sorted(sys.stdin, key=lambda line: locale.strxfrm(line[:-1])))";
    assert!(folder.output(&english(&format!("python3 -c \"{by_key}\" <in"))) != folder.read("sorted"));
    for flags in ["", "-S 200K", "--emulate-nodes 2 --parallel 8", "-S 200K --runs pattrie"] {
        same(&format!("$NUMASORT --locale {flags} in"), "cat sorted");
        same(&format!("$NUMASORT --locale {flags} -u -k2,2 in"), "sort -u -k2,2 in");
    }
    same("$NUMASORT --locale -k1,1r -k2n in", "sort -k1,1r -k2n in");
    same("$NUMASORT --locale --count in", "LC_ALL=C uniq -c sorted");
    same("$NUMASORT --locale --limit 20000 in", "head -20000 sorted");
    same("$NUMASORT --locale -m part*", "sort -m part*");
    same("$NUMASORT --locale -mu --batch-size 2 part*", "sort -mu part*");
    same("$NUMASORT --locale -mu part*", "sort -mu part*");
    same(
        "$NUMASORT --locale -c sorted && $NUMASORT --locale -c in 2>&1 | cut -d: -f3; true",
        "sort -c in 2>&1 | cut -d: -f3; true",
    );
    same(
        "join <($NUMASORT --locale -u -k1b,1 in) <($NUMASORT --locale -k1b,1 in)",
        "join <(sort -u -k1b,1 in) <(sort -k1b,1 in)",
    );
    same(r"printf 'n\nb\n\nA\nB\nä\n' | $NUMASORT --locale --by n", r"printf 'n\nA\nä\nb\nB\n\n'");
    same("$NUMASORT in", "LC_ALL=C sort in");
}

#[test]
fn a_missing_locale_is_an_error() {
    let folder = Folder::new();
    folder.assert_fails("$NUMASORT --locale=xx_YY.UTF-8 /dev/null", &["'xx_YY.UTF-8' is not installed"]);
    folder.assert_fails(
        "env LC_ALL= LC_COLLATE=xx_YY $NUMASORT --locale /dev/null",
        &["'xx_YY' is not installed"],
    );
    folder.assert_gives(r"printf 'a\nB\n' | $NUMASORT --locale", "B\na\n");
}
