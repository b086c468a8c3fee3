//! `--csv` and `--by`.

use super::*;

#[track_caller]
pub fn check(flags: &str, input: &str, expected: &str) {
    let folder = Folder::new();
    folder.write("in", input);
    folder.assert_gives(&format!("$NUMASORT {flags} in"), expected);
}

/// The same, with one warning that has all the `causes`.
#[track_caller]
pub fn warned(flags: &str, input: &str, expected: &str, causes: &[&str]) {
    let folder = Folder::new();
    folder.write("in", input);
    for cause in causes {
        let output = folder.warned(&format!("$NUMASORT {flags} in"), cause);
        assert_eq!(String::from_utf8_lossy(&output), expected, "{flags}");
    }
}

#[track_caller]
pub fn refused(flags: &str, input: impl AsRef<[u8]>, causes: &[&str]) {
    let folder = Folder::new();
    folder.write("in", input);
    folder.assert_fails(&format!("$NUMASORT {flags} in"), causes);
}

#[test]
fn seeded_files_match_python() {
    match_python("csv_oracle.py", 80);
}

#[test]
fn records_and_fields() {
    check("--csv -k1,1", "n,t\nz,\"one\ntwo\"\nu,x\n", "n,t\nu,x\nz,\"one\ntwo\"\n");
    check("--csv -n", "n\n\"10\"\n\"9\"", "n\n\"9\"\n\"10\"\n");
    check("--csv --header=0 -k2n", "\"a,1\",3\nb,2\n", "b,2\n\"a,1\",3\n");
    check("--csv -k2.2,2.2", "a,b\n1,\"\"\"z\"\n2,xy\n", "a,b\n2,xy\n1,\"\"\"z\"\n");
    check("--csv", "size,n\n7\" nail,2\n5\" nail,1\n", "size,n\n5\" nail,1\n7\" nail,2\n");
    check("--csv -u", "a,b\n\"1,2\",3\n1,\"2,3\"\n\"1\",\"2,3\"\n", "a,b\n1,\"2,3\"\n\"1,2\",3\n");
    check("--csv --count --limit 1", "a\n\"x\ny\"\nz\n\"x\ny\"\n", "a\n      2 \"x\ny\"\n");
    check("--csv -c - 2>&1 <in; :", "a\n\"x\ny\"\nb\n", "numasort: -:4: disorder: b\n");
    check("--by a", "", "");

    refused("--csv", "a,b\n1,\"x\ny\"\n2,\"open\n3,4", &["in: line 4", "not closed"]);
    refused("--csv", "a,b\n1,\"open\n2,\"x\"\n", &["in: line 2", "not closed"]);
    refused("--by a --quote double", "\"a,b\n1,2\n", &["in: line 1", "not closed"]);
    refused("--csv -S 100K", format!("a\n{}\"open\nb\n", "\"x\ny\"\n".repeat(200_000)), &["line 400002"]);
}

#[test]
fn a_separator_warns_of_quoted_fields() {
    let folder = Folder::new();
    folder.write("in", "n,t\nz,\"one\ntwo\"\nu,x\n");
    let torn = folder.output("sort -t, -k1,1 in in");
    assert_eq!(folder.warned("$NUMASORT -t, -k1,1 in in", "--csv"), torn);
    assert_eq!(folder.output("$NUMASORT --raw -t, -k1,1 in in"), torn);
    check("-t, -k2", "say \"hi\",2\n5\",1\n", "5\",1\nsay \"hi\",2\n");
}

#[test]
fn delimiters() {
    check("--by p:n", "n;p\na;10,5\nb;9,5\n", "n;p\nb;9,5\na;10,5\n");
    check("--by p:n", "p\n10,5\n9,25\n", "p\n9,25\n10,5\n");
    check("--csv -k2,2", "sep=:\na:b\n1:z,a\n2:y,b\n", "sep=:\na:b\n2:y,b\n1:z,a\n");
    check(r"--by 2 -t '\t'", "a,b\tc\n1,1\tz\n2,2\ty\n", "a,b\tc\n2,2\ty\n1,1\tz\n");
    refused("--csv --header=0", "a;1,5\nb;2,5\n", &["',' or ';'", "-t"]);
}

#[test]
fn columns_by_name() {
    let sales = "Sales, by city\n\ncity, Price ,a:b\nRome,5,x\n,,\nOslo,,y\n\nRome,12,z\n,1,w\n";
    check(
        "--by city --by price:nr",
        sales,
        "Sales, by city\n\ncity, Price ,a:b\nOslo,,y\nRome,12,z\nRome,5,x\n,1,w\n,,\n\n",
    );
    check("--by a:b:r --limit 1", sales, "Sales, by city\n\ncity, Price ,a:b\nRome,12,z\n");
    check("--by A", "a,A\n1,2\n2,1\n", "a,A\n2,1\n1,2\n");
    check("--by price", "Price\nname;price\nx;2\ny;1\n", "Price\nname;price\ny;1\nx;2\n");
    check("--by 2:V --header=0", "a,v10\nb,v9\n", "b,v9\na,v10\n");
    refused("--by town", sales, &["no column 'town'", "'city', ' Price ', 'a:b'"]);
    refused("--by Rome", sales, &["no column 'Rome'"]);
    refused("--by a", "a,a\n1,2\n", &["columns 1 and 2"]);
    refused("--by city:x", sales, &["'x' is no letter"]);

    let folder = Folder::new();
    folder.write("legacy", b"Gr\xF6\xDFe;n\n\x8012,5;a\n\x803;b\n");
    assert_eq!(folder.output("$NUMASORT --by größe:n legacy"), b"Gr\xF6\xDFe;n\n\x803;b\n\x8012,5;a\n");
    let wide = "iconv -f utf8 -t utf16";
    folder.assert_same(
        &format!(r"printf 'é\tn\r\nb\t1\r\na\t2\r\n' | {wide} | $NUMASORT --by É"),
        &format!(r"printf 'é\tn\r\na\t2\r\nb\t1\r\n' | {wide}"),
    );
    folder.write("titled", "Report\na,b\n2,1\n1,2\n");
    folder.warned("$NUMASORT --csv -k2 titled", "--header=2");
}

#[test]
fn numbers_and_dates() {
    check("--by n:n", "n\n\"1,234.50\"\nNA\n$20\n1e2\n50%\n", "n\n50%\n$20\n1e2\n\"1,234.50\"\nNA\n");
    check("--by n:n", "n,m\n1.234,a\n2.5,b\n", "n,m\n1.234,a\n2.5,b\n");
    check("--by n:n --decimal comma", "n\n1.234\n2\n", "n\n2\n1.234\n");
    refused("--by n:n", "n\n2\n1.234\n", &["in: line 3", "'1.234'", "--decimal"]);
    refused("--by n:n", "m;n\n\"a\nb\";2,5\nc;1.25\n", &["line 4", "decimal comma", "--decimal"]);
    refused("--by n:n --strict", "n\n1\n12abc\n", &["line 3", "no number"]);

    check("--by d:t", "d\n01/02/2024\n13/01/2024\n", "d\n13/01/2024\n01/02/2024\n");
    check("--by d:tr --date-order mdy", "d\n\n01/02/2024\n02/01/2024\n", "d\n02/01/2024\n01/02/2024\n\n");
    check(
        "--by d:t",
        "d\n2024-01-01T01:00Z\n2024-01-01T02:00+02:00\n",
        "d\n2024-01-01T02:00+02:00\n2024-01-01T01:00Z\n",
    );
    refused("--by d:t", "d\n01/02/2024\n02/01/2024\n", &["line 2", "--date-order"]);

    // The first bad cell is named, whichever worker meets one first.
    let late = format!("d\n{}01/13/2024\n{}", "13/01/2024\n".repeat(150_000), "01/14/2024\n".repeat(50_000));
    for flags in ["", "-S 300K", "--emulate-nodes 2", "--limit 1", "-c", "-m -o out", "--runs pattrie -S 1M"]
    {
        refused(&format!("--by d:t {flags}"), &late, &["in: line 150002:", "day first", "--date-order"]);
    }
}
