//! Compressed files, and containers that are no text.

use super::*;

#[test]
fn gzip_and_zstd() {
    let folder = Folder::new();
    folder.write("in", table(100_000));
    folder.assert_same("cat <(gzip <in) <(gzip <in) | $NUMASORT", "sort in in");
    folder.assert_same("$NUMASORT in -o out.gz && gzip -d <out.gz", "sort in");
    folder.assert_same("$NUMASORT /dev/null -o empty.gz && gzip -d <empty.gz", "true");
    folder.output("$NUMASORT -r in -o out.zst && mv out.zst disguised");
    assert!(zstd::decode_all(&folder.read("disguised")[..]).unwrap() == folder.output("sort -r in"));
    folder.assert_same("$NUMASORT disguised", "sort in");
    folder.assert_same("ln -s $NUMASORT sort && ./sort out.gz -o raw.gz && cat raw.gz", "sort out.gz");
    assert!(folder.trouble("head -c 9000 out.gz | $NUMASORT").contains("gzip data is damaged"));
    assert!(folder.trouble("head -c 9000 disguised | $NUMASORT").contains("zstd data is damaged"));
}

#[test]
fn xz_bzip2_and_lz4() {
    let folder = Folder::new();
    folder.write("in", table(60_000));
    for (program, extension) in [("xz -1", "xz"), ("bzip2", "bz2"), ("lz4", "lz4")] {
        let name = program.split(' ').next().unwrap();
        folder.assert_same(&format!("{program} <in >f.{extension} && $NUMASORT f.{extension} -o f.{extension} && {name} -d <f.{extension}"), "sort in");
        folder
            .assert_same(&format!("cat f.{extension} <({program} <in) | $NUMASORT -S 200K -u"), "sort -u in");
        folder.assert_same(
            &format!("$NUMASORT -c f.{extension} && $NUMASORT -m f.{extension} f.{extension}"),
            "sort in in",
        );
        folder.assert_gives(
            &format!(
                "$NUMASORT /dev/null -o e.{extension} && {name} -d <e.{extension} && $NUMASORT e.{extension}"
            ),
            "",
        );
        folder.assert_gives(&format!("echo b | {program} | gzip | $NUMASORT"), "b\n");
        // An lz4 frame that lacks its last eight bytes ends between two blocks.
        for cut in [1, 8, 3000] {
            folder.assert_fails(&format!("{program} <in | head -c -{cut} | $NUMASORT"), &[name, "cut short"]);
        }
    }
    folder.assert_gives(r"{ printf 'P*M\x18\1\0\0\0?'; echo a | lz4; } | $NUMASORT", "a\n");
    folder.assert_same(
        "{ gzip <in; head -c 70000 /dev/zero; gzip <in; head -c 9 /dev/zero; } | $NUMASORT",
        "sort in in",
    );
    folder.assert_fails("{ gzip <in; echo garbage at the end; } | $NUMASORT", &["gzip"]);
}

#[test]
fn unusual_but_valid_streams() {
    let folder = Folder::new();
    folder.write("in", table(20_000));
    // A legacy block holds 8 MB of text, and grows if that does not shrink.
    let random = &mut Random(1);
    folder.write(
        "noise",
        (0..9 << 20).map(|_| random.below(256) as u8).filter(|&byte| byte != b'\r').collect::<Vec<u8>>(),
    );
    let skippable = |len: u32| [&b"Q*M\x18"[..], &len.to_le_bytes(), &vec![7; len as usize]].concat();
    folder.write("small", skippable(0));
    folder.write("large", skippable(200_000));
    // Without checksums, a frame's header has seven bytes. An empty block may be stored, or compressed.
    let frame = folder.output("lz4 -q --no-frame-crc -B4 <in");
    let end = frame.len() - 4;
    folder.write(
        "gaps",
        [&frame[..7], &[0, 0, 0, 0x80], &frame[7..end], &[1, 0, 0, 0, 0], &frame[end..]].concat(),
    );
    folder.assert_same("lz4 -d <gaps", "cat in");
    for (packing, text) in [
        ("lz4 -ql <in", "in"),
        ("lz4 -ql <noise", "noise"),
        ("lz4 -ql <in; lz4 -ql <in; lz4 <in; lz4 -ql <in; cat small", "in in in in"),
        ("cat gaps gaps", "in in"),
        ("lz4 -q -BX -BD -B4 --content-size -c in", "in"),
        ("cat large; lz4 <in", "in"),
        ("cat small small large small; lz4 <in; cat large; lz4 -ql <in", "in in"),
        ("cat large small; $NUMASORT in -o in.zst; cat in.zst", "in"),
        ("cat large", "/dev/null"),
        ("bzip2 <in; head -c 70000 /dev/zero; bzip2 <in; head -c 3 /dev/zero", "in in"),
        ("lz4 <in; head -c 512 /dev/zero; lz4 -ql <in; head -c 3 /dev/zero", "in in"),
    ] {
        folder.output(&format!("({packing}) >packed"));
        folder.assert_same("$NUMASORT packed", &format!("sort {text}"));
    }
    for damaged in
        ["lz4 -ql <in | head -c -9", "head -c -4 gaps", "head -c 9000 large", "bzip2 <in; echo garbage"]
    {
        folder.assert_fails(&format!("({damaged}) >packed; $NUMASORT packed"), &["damaged or cut short"]);
    }
}

#[test]
fn text_that_begins_like_a_signature_is_text() {
    let folder = Folder::new();
    for start in [
        &b"BZh9"[..],
        b"BZh91AY&SY",
        b"PAR1",
        b"PK",
        b"ORC",
        b"CRAM",
        b"070701",
        b"%PDF-",
        b"(\xB5/\xFD",
        b"!<arch>\n",
    ] {
        folder.write("in", [start, b" and more\nA\n"].concat());
        folder.assert_same("$NUMASORT in", "sort in");
    }
    folder.assert_same(r"printf 'ORC\0A\0' | $NUMASORT -z", r"printf 'A\0ORC\0'");
}

#[test]
fn containers_are_refused_by_name() {
    let folder = Folder::new();
    let dict = env!("CARGO_BIN_EXE_numasort-dict");
    folder.write("in", table(100));
    folder.write("parquet", b"PAR1\x15\x04\x15\x10\nPAR1");
    folder.write("7z", b"7z\xBC\xAF\x27\x1C\0\x04");
    folder.output(
        "python3 -m zipfile -c zip in && tar cf tar in && tar --format=v7 -cf old in && xz <tar >txz",
    );
    for (file, name) in [
        ("zip", "xlsx"),
        ("tar", "tar"),
        ("old", "tar"),
        ("txz", "tar"),
        ("parquet", "Parquet"),
        ("7z", "7z archive"),
    ] {
        let before = folder.read(file);
        for command in ["$NUMASORT", "$NUMASORT -m", "$NUMASORT --csv"] {
            folder.assert_fails(&format!("{command} {file} -o {file}"), &[name, "--raw"]);
        }
        folder.assert_fails(&format!("{dict} build {file} -o dictionary"), &[name]);
        assert!(folder.read(file) == before);
        folder.assert_same(&format!("$NUMASORT --raw {file}"), &format!("sort {file}"));
    }
}

#[test]
fn bgzf_in_and_out() {
    let folder = Folder::new();
    let random = &mut Random(3);
    let record =
        |_| format!("chr{}\t{}\t.\tA\tC\t.\t.\t.\n", 1 + random.below(5), 1 + random.below(9_000_000));
    let header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n";
    folder.write("body", (0..100_000).map(record).collect::<String>());
    folder.write("header", header);
    folder.output("cat header body >in.vcf && bgzip <in.vcf >in.vcf.gz && cat header <(sort -k1,1 -k2,2n body) >expected");
    for (input, output) in [
        ("in.vcf.gz", "a.vcf.gz"),
        ("in.vcf", "b.vcf.bgz"),
        ("-S 300K <in.vcf.gz", "c.vcf.gz"),
        ("-m <(cat a.vcf.gz)", "d.vcf.gz"),
    ] {
        folder.output(&format!("$NUMASORT --header-prefix '#' -k1,1 -k2,2n {input} -o {output} && gzip -d <{output} | cmp - expected"));
        folder.assert_same(&format!("tabix -p vcf {output} && tabix {output} chr3"), "grep ^chr3 expected");
    }
    // Bytes that do not shrink must still fit their blocks.
    folder.write(
        "noise",
        (0..300_000).map(|_| random.below(200) as u8 + 56).chain([b'\n']).collect::<Vec<u8>>(),
    );
    folder.output("$NUMASORT noise -o noise.bgz && bgzip -d <noise.bgz | cmp - noise");
    folder.assert_gives("$NUMASORT /dev/null -o empty.bgz && $NUMASORT empty.bgz && bgzip -t empty.bgz", "");

    let sorted = folder.output("sort in.vcf");
    assert!(folder.warned("head -c -28 in.vcf.gz >cut.gz; $NUMASORT cut.gz", "end marker") == sorted);
    folder.assert_same("cat in.vcf.gz <(gzip <body) in.vcf.gz | $NUMASORT", "sort in.vcf body in.vcf");
    folder.assert_fails("head -c -999 in.vcf.gz | $NUMASORT", &["cut short"]);
    let mut damaged = folder.read("in.vcf.gz");
    damaged[200_000] ^= 4;
    folder.write("damaged", damaged);
    folder.assert_fails("$NUMASORT damaged", &["damaged"]);
    folder.output("$NUMASORT --parallel 4 --trace trace in.vcf.gz >/dev/null");
    let tasks = String::from_utf8(folder.read("trace")).unwrap().matches("\"read\"").count();
    assert!(tasks >= sorted.len() / 0x10000, "{tasks} tasks: not one for each block");
}
