//! Files as people save them.

use std::os::unix::ffi::OsStrExt;

use super::*;

fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    text.encode_utf16().flat_map(if big_endian { u16::to_be_bytes } else { u16::to_le_bytes }).collect()
}

/// Sorts `inputs` with `flags`, and returns the output and the warnings.
fn sort(flags: &str, inputs: &[&[u8]]) -> (Vec<u8>, String) {
    let folder = Folder::new();
    inputs.iter().enumerate().for_each(|(index, input)| folder.write(format!("in{index}"), input));
    let output = folder.shell(&format!("$NUMASORT {flags} in*"));
    assert!(output.status.success(), "{}", output.stderr.escape_ascii());
    (output.stdout, String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn check(flags: &str, inputs: &[&[u8]], expected: &[u8]) {
    let (output, warnings) = sort(flags, inputs);
    assert_eq!(
        (output.escape_ascii().to_string(), warnings),
        (expected.escape_ascii().to_string(), String::new())
    );
}

#[test]
fn utf8_marks() {
    check("", &["\u{FEFF}b\na\n".as_bytes(), "\u{FEFF}0".as_bytes()], "\u{FEFF}0\na\nb\n".as_bytes());
    check("", &[b"b\n", "\u{FEFF}a\n".as_bytes()], b"a\nb\n");
    check("-m --header", &["\u{FEFF}h\nb\n".as_bytes(), b"a\n"], "\u{FEFF}h\na\nb\n".as_bytes());
    check("--raw", &["\u{FEFF}a\nb\n".as_bytes()], "b\n\u{FEFF}a\n".as_bytes());
}

#[test]
fn utf16_sorts_as_utf8_and_comes_back() {
    for big_endian in [false, true] {
        let wide = |text: &str| utf16(text, big_endian);
        check(
            "",
            &[&wide("\u{FEFF}😀\r\n\u{FFFD}\r\nਊ\r\nb"), b"a\n"],
            &wide("\u{FEFF}a\nb\r\nਊ\r\n\u{FFFD}\r\n😀\r\n"),
        );
        check("", &[b"z\n", &wide("\u{FEFF}é\n")], "z\né\n".as_bytes());
        check(
            "--count",
            &[&wide(&format!("\u{FEFF}{}", "😀\n".repeat(50_000)))],
            &wide("\u{FEFF}  50000 😀\n"),
        );
    }
    check("", &[b"\xFF\xFE\x00\xD8\n\0a\0\n\0"], b"\xFF\xFEa\0\n\0\x00\xD8\n\0");
    let folder = Folder::new();
    folder.write("odd", b"\xFF\xFEa\0b");
    assert!(folder.trouble("$NUMASORT odd").contains("half a character"));
    folder.write("wide", b"\xFF\xFEa\0");
    assert!(folder.trouble("printf '\\xE9' | $NUMASORT wide - -o wide").contains("not UTF-8"));
    assert_eq!(folder.read("wide"), b"\xFF\xFEa\0");
}

#[test]
fn crlf() {
    check("", &[b"a\tx\r\na\r\nb"], b"a\r\na\tx\r\nb\r\n");
    check("-u", &[b"b\r\na\n", b"a\nb\nc"], b"a\nb\r\nc\n");
    check("-t, -k2,2 -r", &[b"x,a\r\ny,a\t\r\n"], b"y,a\t\r\nx,a\r\n");
    check("-m", &[b"a\r\na\t\r\n", b"a\n"], b"a\r\na\na\t\r\n");
    check("", &[b"b\na\r\na\t\n"], b"a\r\na\t\nb\n");
    check("--raw", &[b"a\r\na\t\r\nb"], b"a\t\r\na\r\nb\n");
    let unix = table(40_000);
    let windows = String::from_utf8(table(40_000)).unwrap().replace('\n', "\r\n");
    for flags in ["-S 100K", "-S 100K -k3", "-S 100K --runs pattrie --count"] {
        let expected = String::from_utf8(sort(flags, &[&unix]).0).unwrap().replace('\n', "\r\n");
        assert!(sort(flags, &[windows.as_bytes()]).0 == expected.as_bytes(), "{flags}");
    }
}

#[test]
fn mixed_line_ends_follow_one_rule() {
    check("--count", &[b"x\r\nx\nx\r\nx\n"], b"      4 x\r\n");
    check("--count -s -k1,1", &[b"x\nx\r\nx\n"], b"      3 x\n");
    check("-u", &[b"x\nx\r\n"], b"x\n");
    check("-u", &[b"x\r\nx\n"], b"x\r\n");
    // The only CRLF may come late, or be cut in two by a read.
    let folder = Folder::new();
    let random = &mut Random(5);
    let line = |number| {
        format!(
            "{}{}{}",
            random.below(300),
            random.pick(&["", "\t"]),
            if number > 70_000 && random.one_in(3) { "\r\n" } else { "\n" }
        )
    };
    folder.write("in", (0..90_000).map(line).collect::<String>());
    let stable = folder.output("$NUMASORT --parallel 1 in");
    for input in
        ["in", "-S 100K in", "-S 100K <(gzip <in)", "-S 100K --runs pattrie in", "--emulate-nodes 2 in"]
    {
        assert!(
            folder.output(&format!("$NUMASORT {input} | tee out && $NUMASORT -c out")) == stable,
            "{input}"
        );
        folder.assert_same(
            &format!(r"$NUMASORT --count {input} | tr -d '\r'"),
            r"tr -d '\r' <in | sort | uniq -c",
        );
        folder.assert_same(
            &format!(r"$NUMASORT -u {input} | tee out | tr -d '\r' && $NUMASORT -cu out"),
            r"tr -d '\r' <in | sort -u",
        );
    }
}

#[test]
fn doubtful_files_get_one_warning() {
    for (input, cause) in [
        (utf16("b\na\n", false), "UTF-16"),
        (utf16("мир\nда\nнет\n", true), "UTF-16"),
        (b"b\ra\rc\r".to_vec(), "CR"),
        (b"b\ra\n".to_vec(), "CR"),
    ] {
        let (output, warnings) = sort("", &[&input]);
        assert!(
            warnings.lines().count() == 1 && warnings.contains(cause) && warnings.contains("in0"),
            "{warnings}"
        );
        check("--raw", &[&input], &output);
    }
}

#[test]
fn any_bytes_and_any_name() {
    check("", &[b"\xE9t\xE9\n\0\n\xC3\n\x1F\n"], b"\0\n\x1F\n\xC3\n\xE9t\xE9\n");
    let folder = Folder::new();
    let name = OsStr::from_bytes(b"caf\xE9");
    folder.write(name, "b\na\n");
    assert!(folder.run(NUMASORT, &[name, "-o".as_ref(), name], b"").status.success());
    assert_eq!(folder.read(name), b"a\nb\n");
}
