//! CSV as it comes in practice: other quotings and line ends, odd cells, and what people type.

use super::csv::{check, refused, warned};
use super::*;

/// The ways through the engine.
pub const WAYS: [&str; 7] = [
    "",
    "-S 300K",
    "--emulate-nodes 2 --parallel 4",
    "--runs pattrie -S 1M",
    "--runs replacement-selection -S 1M",
    "--algorithm lcp-mergesort",
    "--parallel 1",
];

#[test]
fn the_quoting_is_found() {
    check("--by n:n", "w\tn\n\"\t3\nb\t1\n\"\t2\nd\t0\n", "w\tn\nd\t0\nb\t1\n\"\t2\n\"\t3\n");
    check("--by n:n", "w\tn\n\"AB\t3\nb\t1\n", "w\tn\nb\t1\n\"AB\t3\n");
    check("--by n:n", "w\tn\n\"a\tb\"\t3\n\"c\nd\"\t1\n", "w\tn\n\"c\nd\"\t1\n\"a\tb\"\t3\n");
    check("--by c", "a, b, c\ny, \"r\", 2\nx, \"p, q\", 1\n", "a, b, c\nx, \"p, q\", 1\ny, \"r\", 2\n");
    check("--by b", "\"a\", \"b\"\n1, \"y\"\n2, x\n", "\"a\", \"b\"\n2, x\n1, \"y\"\n");
    check("--by b", "a,b\n\"x\\\", y\",9\nz,1\n", "a,b\nz,1\n\"x\\\", y\",9\n");
    check("--by b", "a\tb\nx\\\ty\t9\nw\t\\N\nv\t1\n", "a\tb\nv\t1\nx\\\ty\t9\nw\t\\N\n");
    check("--by b", "a,b\n'x, y',9\n'z',1\n", "a,b\n'z',1\n'x, y',9\n");
    check("--by 1", "id, note\n1, \"a\nb\"\n3, \"c\"\n2, d\n", "id, note\n1, \"a\nb\"\n2, d\n3, \"c\"\n");
    check("--by 1", "id,note\n1,'a\nb'\n3,'c'\n2,d\n", "id,note\n1,'a\nb'\n2,d\n3,'c'\n");
    // The only quoted cells span lines.
    check("--by 1", "id, note\n1, \"a\nb\"\n3, c\n2, d\n", "id, note\n1, \"a\nb\"\n2, d\n3, c\n");
    let rows = Vec::from_iter((10..30).rev().map(|key| format!("{key},'a\nb, c',7\n{key},d,8\n")));
    let sorted: String = rows.iter().rev().cloned().collect();
    for top in ["id,note,n\n", "id,note,n\n0,O'Brien,1\n"] {
        check("--by 1", &format!("{top}{}", rows.concat()), &format!("{top}{sorted}"));
    }
    // RFC 4180 wins a tie.
    let pasted = "id\tx\tnote\n1\tx\t\"one\np\tq\tr\"\n2\tx\ty\n";
    warned("--by id", pasted, pasted, &["--quote=none"]);
    check("--by a", "a,b\nC:\\z,1\n\"C:\\\",2\n'x,3\n", "a,b\n'x,3\n\"C:\\\",2\nC:\\z,1\n");
    warned("--by b", "a,b\n\"x,2\ny,1\n", "a,b\ny,1\n\"x,2\n", &["do not pair up", "--quote"]);
    check(r"-t '\t' -k2n", "\"\t3\nb\t1\n\"\t2\n", "b\t1\n\"\t2\n\"\t3\n");
}

#[test]
fn a_rare_quoting_needs_signs_of_its_own() {
    check("--by k", "k,dir,n\n3,x,C:\\a\\\n5\n4,y,z\n", "k,dir,n\n3,x,C:\\a\\\n4,y,z\n5\n");
    check("--by k:nr", "k,u,v\n3,q,\"C:\\t\\\"\n5\n9,x,\"y\"\n", "k,u,v\n9,x,\"y\"\n5\n3,q,\"C:\\t\\\"\n");
    check("--by n", "k,n,c\n\"a, b\",4\n\"c, d\",3\n", "k,n,c\n\"c, d\",3\n\"a, b\",4\n");
    check("--by k", "k,n,c\n2,b,\"x\ny, z, w\"\n1,a,x\n", "k,n,c\n1,a,x\n2,b,\"x\ny, z, w\"\n");
    check("--by b", "a, b\nx, \"z\"\ny, m\n", "a, b\ny, m\nx, \"z\"\n");
    // Short rows are no sign, and neither is a title.
    check("--by k", "a,k,b\n:\\,3,x\ny,2\nz,1\nw,4\n", "a,k,b\nz,1\ny,2\n:\\,3,x\nw,4\n");
    check("--by k", "'24\na\tk\n'x'\t3\n'y'\t2\n'z'\t1\n", "'24\na\tk\n'z'\t1\n'y'\t2\n'x'\t3\n");
    // Three escaped cells are a sign of backslash escapes, and so is MySQL's NULL.
    check("--by k", "k,a\n3,x\\\n0\n2,y\\\n0\n1,z\\\n0\n", "k,a\n1,z\\\n0\n2,y\\\n0\n3,x\\\n0\n");
    check("--by k", "k\ta\n3\tx\\\n0\n2\t\\N\n", "k\ta\n2\t\\N\n3\tx\\\n0\n");
    // An unclosed double quote is no sign of single ones.
    warned("--by k", "a,k\n\",3\n'tis,2\nin',1\n", "a,k\nin',1\n'tis,2\n\",3\n", &["do not pair up"]);
    // Most of these apostrophes have no partner.
    check("--by k", "k,a\n4,'tis\n3,goin'\n2,it's\n1,O'Neil\n", "k,a\n1,O'Neil\n2,it's\n3,goin'\n4,'tis\n");
}

#[test]
fn quotes_that_may_or_may_not_join_lines_get_a_warning() {
    const SINGLE: &str = "--quote=single";
    const SPACED: &str = "--quote=double --skip-spaces";
    const BACKSLASH: &str = "--quote=double --backslash";
    for (file, other) in [
        ("k,a,b\n3,'a\n0',7\n1,c,8\n2,d,9\n", SINGLE),
        ("k,a,b\n9,x,y\n8,'90s\n7,a',y\n6,x,y\n5,'80s\n4,b',y\n3,'70s\n2,c',y\n1,x,y\n", SINGLE),
        ("k,a,b\n4,'Round\n3,x,y\n2,Truckin',y\n1,x,y\n", SINGLE),
        ("k,a,b\n4, \"open\n3,x,y\n2,12\",y\n1,x,y\n", SPACED),
        ("k,a\n3,'a\nb, c'\n1,'d\ne, f'\n2,'g\nh, i'\n", SINGLE),
        ("k, a\n3, \"a\nb, c\nd\"\n4, x\n", SPACED),
        ("k,a,b\n5,'Heroes',x\n4,'Round\n3,Truckin',y\n1,x,y\n", SINGLE),
        ("k\ta\tb\n5\t'Heroes'\tx\n4\t'Round\ty\n3\tHelp\n2\tTruckin'\ty\n1\tx\ty\n", SINGLE),
        ("k,a,b\n4,C:\\\n3,none\n2,x,y\n1,x,y\n", BACKSLASH),
        ("k\ta\n4\tC:\\\n3\n5\n2\tx\n1\ty\n", BACKSLASH),
    ] {
        let mut lines = Vec::from_iter(file.split_inclusive('\n'));
        lines[1..].sort();
        let apart = lines.concat();
        warned("--by k", file, &apart, &[&format!("if so, give {other}, and")]);
        check("--by k --quote=double", file, &apart);
        let folder = Folder::new();
        folder.write("in", file);
        assert_ne!(folder.output(&format!("$NUMASORT --by k {other} in")), apart.as_bytes(), "{file}");
    }
}

#[test]
fn the_warning_of_joined_lines_names_the_first() {
    let top = "# note\nsep=,\nk,a\n1,x\n";
    let (file, apart) = (format!("{top}3,'tis\n2,goin'\n"), format!("{top}2,goin'\n3,'tis\n"));
    warned("--by k --header-prefix '#'", &file, &apart, &["from line 5,"]);
}

#[test]
fn flags_set_the_quoting() {
    let file = "a\n'b'\n\"c\"\n \"a\"\n\\d\n";
    check("--csv", file, "a\n \"a\"\n'b'\n\\d\n\"c\"\n");
    check("--csv --quote single", file, "a\n \"a\"\n\"c\"\n\\d\n'b'\n");
    check("--csv --quote none --backslash", file, "a\n \"a\"\n\"c\"\n'b'\n\\d\n");
    check("--csv --skip-spaces", file, "a\n'b'\n\\d\n \"a\"\n\"c\"\n");
    refused("--quote none", file, &["need --csv or --by"]);
    refused("--csv --backslash", "a\nb\\\n", &["line 2", "backslash"]);
}

#[test]
fn a_record_that_may_be_misread_gets_one_warning() {
    let rows = "1,2\n".repeat(200_000);
    let wide = format!("a,b\n{rows}\"2\\\", y\",3\n3,4,5\n{rows}");
    let dittos = format!("a,b\n{rows}1,\"\n2,\"\n");
    let rows = rows.replace(',', "\t");
    let torn = format!("a\tb\n\"\t1\n{rows}\n1\t\"x\ny\"\n");
    let fused = format!("a\tb\n{rows}\"\t3\n\"\t2\n");
    for flags in WAYS {
        let flags = format!("--by a --limit 0 {flags}");
        warned(&flags, &wide, "a,b\n", &["more fields in line 200002 "]);
        warned(&flags, &dittos, "a,b\n", &["line 200002; give --quote=none"]);
        warned(&flags, &torn, "a\tb\n", &["fewer fields in line 200005 "]);
        warned(&flags, &fused, "a\tb\n", &["line 200002; give --quote=none"]);
    }
}

#[test]
fn line_ends() {
    check("--by x:n", "\"x\",\"y\"\r2,\"b\"\r1,\"a\"\r", "\"x\",\"y\"\r1,\"a\"\r2,\"b\"\r");
    check("--csv", "x,\"y\nz\"\r2,\"b\nc\"\r1,a", "x,\"y\nz\"\r1,a\r2,\"b\nc\"\r");
    check("--csv --header-prefix '#'", "#c\rx\r2\r1\r\n", "#c\rx\r1\r2\r");
    check("--csv", "x,\"y\rz\"\n2,b\n1,a\n", "x,\"y\rz\"\n1,a\n2,b\n");
    check("--by y:n", "x,y\r\r\na,10\r\r\nb,9\r\r\n", "x,y\r\r\nb,9\r\r\na,10\r\r\n");
    refused("--csv", "x\r2\n1\r", &["line 2", "LF"]);
    for top in ["# note\na\r", "sep=;\na\r", "\r\na\r", "a\n"] {
        refused("--by a --header-prefix '#'", format!("{top}2\r1\r0\r"), &["the rest in CR alone"]);
    }
    refused("--by k", "t\nt2\n\nk,a\r2,y\r1,z\r", &["the rest in CR alone"]);
    check("--by k", "k,a\n2,x\n1,a\rb\rc\rd\n", "k,a\n1,a\rb\rc\rd\n2,x\n");
    check("--by a", "a\nz\nx\ry\n", "a\nx\ry\nz\n");

    let folder = Folder::new();
    folder.write("cr", "3\r1\r");
    folder.write("lf", "2\n4\n");
    for inputs in ["cr lf", "lf cr"] {
        folder.assert_fails(&format!("$NUMASORT --csv --header=0 {inputs}"), &["line ends differ"]);
    }
    // Latin-1, in which two zeros happen to stand where UTF-16 would have them.
    folder.assert_same(
        r"printf 'k,a\n2,\351x\0\n1,xy\0\n3,yyyy\n4,a\n5,bb\n' | $NUMASORT --by k",
        r"printf 'k,a\n1,xy\0\n2,\351x\0\n3,yyyy\n4,a\n5,bb\n'",
    );
    for encoding in ["utf16le", "utf16be"] {
        for [header, first, second] in [
            [r"é,n\n", r"a,2\n", r"b,1\n"],
            [r"имя\r", r"Анна\r", r"Яков\r"],
            [r"上述說明\n", r"上上上\n", r"下上上\n"],
        ] {
            folder.assert_same(
                &format!("printf '{header}{second}{first}' | iconv -f utf8 -t {encoding} | $NUMASORT --by 1"),
                &format!("printf '{header}{first}{second}' | iconv -f utf8 -t {encoding}"),
            );
        }
    }
}

#[test]
fn odd_cells_go_last() {
    warned("--by v:n", "v\n10\n**\n9\n", "v\n9\n10\n**\n", &["'**' in line 3", " 1 such", "--strict"]);
    let mixed = "k,v\nx,kg\na,\nb,2\nc,$ -\nd,3\n";
    warned("--by v:nr", mixed, "k,v\nd,3\nb,2\nx,kg\na,\nc,$ -\n", &["line 2", "all 2 such"]);
    warned("--by d:t", "d\n0000-00-00\n2024-01-05\n", "d\n2024-01-05\n0000-00-00\n", &["no date"]);
    refused("--by v:n --strict", "v\n10\n**\n9\n", &["line 3", "'**' is no number"]);
    refused("--by v:n", "v\nx\n1\n\n\ny\n", &["line 2", "most of column 1", "2 of 3"]);
}

#[test]
fn odd_cells_are_counted_once_and_the_first_is_named() {
    let folder = Folder::new();
    let rows = "\"a\nb\",1\n".repeat(100_000);
    folder.write("one", format!("k,v\n{rows}"));
    folder.write("two", format!("k,v\n{rows}{},x\n{}", "c".repeat(400_000), "d,Unknown\n".repeat(50_000)));
    let plain = WAYS.map(|way| format!("{way} one two"));
    let others =
        ["-m one two", "-m one <(cat two)", "--limit 3 one two", "-u one two", "--count one two", "-c two"];
    for flags in plain.iter().map(String::as_str).chain(others) {
        let warning = "has 'x' in line 200002, column 2, which is no number; all 50001 such";
        folder.warned(&format!("$NUMASORT --by v:n {flags} >out"), warning);
    }
}

#[test]
fn questions_are_asked_where_they_matter() {
    check("--by v:n", "k,v\na,43.077\nb,30.015\nc,35\n", "k,v\nb,30.015\nc,35\na,43.077\n");
    check("--by v:n", "v\n\"$65,548\"\n$900\n", "v\n$900\n\"$65,548\"\n");
    refused("--by v:n", "k,v\na,€ 1.200\nb,€ 950\n", &["--decimal"]);
    refused("--by v:n", "k;v\na;43.077\nc;50\n", &["--decimal"]);
    refused("--by d:t", "d\n24/01/15\n23/12/20\n", &["--date-order"]);
    check("--by d:t --date-order ymd", "d\n24/01/15\n23/12/20\n", "d\n23/12/20\n24/01/15\n");
    check("--by d:t", "d\n1:05:00\n59:30\n", "d\n59:30\n1:05:00\n");
    refused("--by d:t", "d\n1:05:00\n5:30\n", &["line 3", "--clock"]);
    check("--by d:t --clock ms", "d\n1:05:00\n5:30\n", "d\n5:30\n1:05:00\n");
    check("--by d:t", "d\nOct 11 22:14:15\nSep  2 01:00:00\n", "d\nSep  2 01:00:00\nOct 11 22:14:15\n");
    check("--by d:t", "d\nJan-24\nDec-23\n", "d\nDec-23\nJan-24\n");
    check("--by d:t", "d\n1700000001\n1700000000500\n", "d\n1700000000500\n1700000001\n");
    check("--by s:h", "s\n1.5 GB\n900 MB\n3 KiB\n", "s\n3 KiB\n900 MB\n1.5 GB\n");
}

#[test]
fn what_people_type() {
    let file = "a,b\n1,10\n0,5\n1,9\n";
    for keys in ["a,b:n", "'a, b:n'", "1,2:n", "a:asc,b:n:ASC", "a:n,b:n"] {
        check(&format!("--by {keys}"), file, "a,b\n0,5\n1,9\n1,10\n");
    }
    check("--by a:desc,b:n:desc", file, "a,b\n1,10\n1,9\n0,5\n");
    check("-n --by b:desc", file, "a,b\n1,10\n1,9\n0,5\n");
    check("--by a,b", "a,b,\"a,b\"\n1,1,y\n2,2,x\n", "a,b,\"a,b\"\n2,2,x\n1,1,y\n");
    refused("--by a,c:n", file, &["no column 'c'"]);
    warned("-r --by b:n", file, "a,b\n0,5\n1,9\n1,10\n", &["write b:nr"]);
    warned("--by 2:n", "b,2\na,1\nc,0\n", "b,2\nc,0\na,1\n", &["--header=0"]);
    warned("--by 2:n", "x,NA,3\ny,7,4\n", "x,NA,3\ny,7,4\n", &["--header=0"]);
    warned("--by b:n", "a,b\nr,3,9\ns,4,8\n", "a,b\nr,3,9\ns,4,8\n", &["more fields in line 2"]);
    check("--by 2:n", "name,2024,total\na,2,1\nc,0,1\n", "name,2024,total\nc,0,1\na,2,1\n");
    check("--by a --count", file, "a,b\n      1 0,5\n      2 1,10\n");
}

#[test]
fn files_may_have_different_titles() {
    let folder = Folder::new();
    folder.write("may", "Sales in May\na,b\n2,x\n");
    folder.write("june", "Sales\nin June\n\na,b\n1,y\n");
    folder.write("july", "a,b\n3,z\n");
    folder.assert_gives("$NUMASORT --by a may june july", "Sales in May\na,b\n1,y\n2,x\n3,z\n");
    folder.assert_gives("$NUMASORT -m --by a july may", "a,b\n2,x\n3,z\n");
    // Rows of data are never taken for titles.
    folder.write("joined", "5,v\na,b\n4,w\n");
    folder.write("sparse", "5,\na,b\n4,w\n");
    folder.assert_fails("$NUMASORT --by a july sparse", &["sparse", "header differs"]);
    folder.assert_fails("$NUMASORT --by a may joined", &["joined", "header differs"]);
}

#[test]
fn a_later_line_with_the_headers_prefix_gets_a_warning() {
    let file = format!("##gff\n{}##FASTA\n>x\n##more\n", "chr1\t5\n".repeat(700_000));
    for flags in ["", "-S 300K", "-m", "--csv --header=0"] {
        let folder = Folder::new();
        folder.write("in", &file);
        folder.warned(&format!("$NUMASORT --header-prefix '##' {flags} in >out"), "again in line 700002;");
    }
}
