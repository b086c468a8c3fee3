//! `numasort-dict`.

use super::*;

#[test]
fn build_and_query() {
    let folder = Folder::new();
    let dict = env!("CARGO_BIN_EXE_numasort-dict");
    folder.write("keys", table(80_000));
    folder.assert_same(
        &format!("gzip <keys | {dict} build - -o d --layout upper && {dict} dump d"),
        "sort -u keys",
    );
    folder.assert_same(
        &format!("{dict} prefix d https://example.org/path/1"),
        "sort -u keys | grep ^https://example.org/path/1",
    );
    folder.assert_same(
        &format!("{{ sort -u keys; echo absent; }} | {dict} lookup d"),
        "seq 0 $(($(sort -u keys | wc -l) - 1)); echo -",
    );
    folder.assert_same(&format!("{dict} info d | grep ^keys:"), "echo keys: $(sort -u keys | wc -l)");

    folder.write("saved", "\u{FEFF}b\r\n\r\na\r\nb");
    assert_eq!(
        folder.output(&format!("{dict} build saved -o d && {dict} dump d && {dict} lookup d <saved")),
        b"\na\nb\n2\n0\n1\n2\n"
    );
    assert_eq!(
        folder.output(&format!(
            "{dict} build /dev/null -o empty && {dict} dump empty && echo | {dict} lookup empty"
        )),
        b"-\n"
    );
    assert!(
        folder
            .trouble(&format!("head -c 100 d >cut; {dict} dump cut"))
            .contains("cut is not a usable dictionary")
    );
    assert!(folder.trouble(&format!("{dict} build missing -o d")).contains("missing"));
}

#[test]
fn lookup_answers_at_once_and_build_spares_its_input() {
    let folder = Folder::new();
    let dict = env!("CARGO_BIN_EXE_numasort-dict");
    folder.write("w", "b\na\n");
    for input in ["w", "./w", "- <w"] {
        folder.assert_fails(&format!("{dict} build {input} -o w"), &["would be overwritten"]);
    }
    folder.output(&format!("xz <w | {dict} build - -o d"));
    let ask = "echo $key >&${COPROC[1]}; read -t 60 rank <&${COPROC[0]}; echo $rank";
    folder.assert_gives(&format!("coproc {dict} lookup d; for key in b c a; do {ask}; done"), "1\n-\n0\n");
}
