//! Lines that stay on top.

use super::*;

#[test]
fn plain_header_warns_once_of_later_copies() {
    let folder = Folder::new();
    folder.output(r"printf 'id\n1\n' >a; printf 'id\n2\n' >b");
    assert_eq!(folder.warned("$NUMASORT --header a b", "--each-header"), b"id\n1\n2\nid\n");
    assert_eq!(folder.warned("$NUMASORT --header -m a b b", "--each-header"), b"id\n1\nid\n2\nid\n2\n");
    folder.assert_gives("$NUMASORT --header a <(echo 0)", "id\n0\n1\n");
}

#[test]
fn each_header() {
    let folder = Folder::new();
    folder.output(
        r"printf 'id\n1\n' >a; printf 'id\r\n2\n' >b; printf id >bare; printf 'name\n3\n' >other; : >empty",
    );
    for flags in ["--each-header", "--each-header -m", "--each-header -m --batch-size 2 -u", "--csv"] {
        folder.assert_gives(&format!("$NUMASORT {flags} empty a bare <(gzip <b)"), "id\n1\n2\n");
        folder.assert_fails(
            &format!("$NUMASORT {flags} a other"),
            &["other: line 1", "differs from that of a"],
        );
    }
    folder.assert_gives("$NUMASORT --each-header --header=2 a a", "id\n1\n");
    folder.assert_gives("$NUMASORT --each-header --limit 1 -r a b", "id\n2\n");

    folder.write("body", table(30_000));
    folder.output("(echo top; sort body) >large");
    for flags in ["-m", "-S 100K"] {
        folder
            .assert_same(&format!("$NUMASORT --each-header {flags} large large"), "echo top; sort body body");
    }
}

#[test]
fn header_prefix() {
    let folder = Folder::new();
    folder.write("in", "##z\n#a\nb\n#late\n!\n");
    assert_eq!(folder.warned("$NUMASORT --header-prefix '#' in", "line 4"), b"##z\n#a\n!\n#late\nb\n");
    assert_eq!(
        folder.warned("$NUMASORT --header-prefix '#' --header -u in in", "line 4"),
        b"##z\n#a\nb\n!\n#late\n"
    );
    folder.assert_gives("$NUMASORT --header-prefix @ in", "!\n##z\n#a\n#late\nb\n");
    folder.assert_gives(
        "$NUMASORT --header-prefix '#' -c in 2>&1 | tail -1; true",
        "numasort: in:4: disorder: #late\n",
    );
    folder.assert_same(
        "(seq -f '@%g' 50000; seq 3) | $NUMASORT --header-prefix @ -r -S 64K",
        "seq -f '@%g' 50000; seq 3 -1 1",
    );
    folder.assert_gives(
        r"printf '# a,\x22\nn\n2\n1\n' | $NUMASORT --header-prefix '#' --by n",
        "# a,\"\nn\n1\n2\n",
    );
}
