"""Damaged files get a message, and the memory budget holds."""

import random
import struct
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest
import samples
from pyarrow import feather

MIB = 1 << 20


def small_file(form):
    types = {
        name: (samples.FLAT | samples.NESTED | samples.ONLY_ARROW)[name]
        for name in ("i64", "text", "lists", "category")
    }
    table = samples.table(types, 0, rows=60)
    if form == "ipc":
        feather.write_feather(table, "whole", compression="zstd", chunksize=30)
    else:
        pq.write_table(table, "whole", compression=form, row_group_size=30, store_schema=False)
    return Path("whole").read_bytes()


@pytest.mark.parametrize("form", ["none", "snappy", "ipc"])
def test_damage_gives_a_message_or_a_file(numasort, form):
    whole, rng, refused = small_file(form), random.Random(form), 0
    name = "in.arrow" if form == "ipc" else "in.parquet"
    for length in [0, 3, 8, 100, len(whole) // 2, len(whole) - 1]:
        Path(name).write_bytes(whole[:length])
        numasort.fails(f"--by text {name} -o out", name, "cut short")
    for _ in range(200):
        damaged, at = bytearray(whole), rng.randrange(len(whole))
        damage = rng.choice([b"\xff" * 4 + b"\x07", b"\xff" * 8 + b"\x7f", b"\0", rng.randbytes(1)])
        damaged[at : at + len(damage)] = damage
        Path(name).write_bytes(damaged)
        done = numasort.run("--by", rng.choice(["2", "3", "4"]), name, "-o", "out")
        if done.returncode != 0:
            assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and name.encode() in done.stderr, (
                at,
                done,
            )
            refused += 1
    assert refused > 40


def varint(number):
    """As Thrift stores a positive number."""
    number *= 2
    groups = [number >> shift & 0x7F for shift in range(0, number.bit_length(), 7)]
    return bytes([*(group | 0x80 for group in groups[:-1]), groups[-1]])


@pytest.mark.parametrize(("claimed", "cause"), [(2**60, "fewer rows"), (12_344, "more rows")])
def test_a_footer_that_claims_other_rows(numasort, claimed, cause):
    pq.write_table(pa.table({"key": range(12_345)}), "in", write_statistics=False)
    whole = Path("in").read_bytes()
    start = len(whole) - 8 - struct.unpack("<I", whole[-8:-4])[0]
    for count, cause in [(1, "footer claims"), (-1, cause)]:  # noqa: B020
        footer = whole[start:-8].replace(varint(12_345), varint(claimed), count)
        Path("in").write_bytes(whole[:start] + footer + struct.pack("<I", len(footer)) + b"PAR1")
        numasort.fails("--by key in -o out", "in", cause)
    Path("in").write_bytes(whole[:-8] + b"\xff\xff\xff\x7fPAR1")
    numasort.fails("--by key in -o out", "footer claims 2147483647 bytes")


def damage_each_byte(numasort, table, damage, **options):
    """Sorts `table` with `damage` done at each place in the chunks after the key's. Returns all messages."""
    pq.write_table(
        table, "whole", compression="none", use_dictionary=False, write_statistics=False, **options
    )
    whole, group = Path("whole").read_bytes(), pq.read_metadata("whole").row_group(0)
    last = group.column(group.num_columns - 1)
    messages = ""
    for at in range(group.column(1).data_page_offset, last.data_page_offset + last.total_compressed_size):
        Path("in").write_bytes(damage(whole, at))
        done = numasort.run("--by", "1", "in", "-o", "out")
        assert done.returncode in (0, 2), done
        if done.returncode == 0:
            assert pq.read_table("out").num_rows == len(table)
        messages += done.stderr.decode()
    return messages


def test_damaged_lists_never_give_a_file_that_cannot_be_read(numasort):
    lists = [[{"a": True, "b": False}] * (row % 3) for row in range(24)]
    table = pa.table({"key": range(24, 0, -1), "lists": lists})

    def flip(whole, at):
        return whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]

    messages = damage_each_byte(numasort, table, flip)
    assert "impossible levels" in messages and "differ in length" in messages


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize(("encoding", "counts"), [("DELTA_LENGTH_BYTE_ARRAY", 1), ("DELTA_BYTE_ARRAY", 2)])
def test_a_page_that_claims_gigabytes_is_refused_by_that(numasort, version, encoding, counts):
    table = pa.table({"key": range(5), "text": ["a", "ab", None, "abcd", "b"]})

    def inflate(whole, at):
        """Only the count in a header of deltas: blocks of 128 values in 4 parts, and then the count."""
        is_count = whole[at - 3 : at] == b"\x80\x01\x04"
        return whole[:at] + b"\xff\xff\xff\x7f" + whole[at + 4 :] if is_count else whole

    options = {"data_page_version": version, "column_encoding": {"text": encoding}}
    assert damage_each_byte(numasort, table, inflate, **options).count("more strings than") == counts
    whole, start = (
        Path("whole").read_bytes(),
        pq.read_metadata("whole").row_group(0).column(1).data_page_offset,
    )
    Path("in").write_bytes(whole[: start + 3] + varint(1 << 30) + whole[start + 8 :])
    numasort.fails("--by key in -o out", "a page claims more bytes")


def test_a_checksum_is_checked(numasort):
    pq.write_table(pa.table({"key": ["a marked value"]}), "in", compression="none", write_page_checksum=True)
    Path("in").write_bytes(Path("in").read_bytes().replace(b"marked", b"masked", 1))
    numasort.fails("--by key in -o out", "checksum")


@pytest.mark.parametrize("has_plain_footer", [False, True])
def test_an_encrypted_file_is_named(numasort, has_plain_footer):
    class Keys(encryption.KmsClient):
        def wrap_key(self, key, name):
            return key.hex()

    settings = encryption.EncryptionConfiguration(
        "k", column_keys={"k": ["text"]}, plaintext_footer=has_plain_footer
    )
    factory = encryption.CryptoFactory(lambda _: Keys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
    pq.write_table(samples.narrow(50), "secret", encryption_properties=properties)
    numasort.fails("--by key secret -o out", "secret", "encrypted")


def wide(rng):
    return {f"c{column}": rng.integers(1 << 60, size=600_000) for column in range(30)}


def long_values_in_a_dictionary(rng):
    values = pa.array([str(number) * 50_000 for number in range(9)])
    rows = pa.DictionaryArray.from_arrays(rng.integers(9, size=4000), values)
    return {"c0": rng.integers(1 << 60, size=len(rows)), "long": rows}


def long_lists(rng):
    vectors = pa.FixedSizeListArray.from_arrays(rng.random(30_000 * 512), 512)
    return {"c0": rng.integers(1 << 60, size=len(vectors)), "vector": vectors}


def large_dictionary_pages(rng):
    texts = pa.array([f"{row:12000}" for row in range(1200)])
    return {"c0": rng.integers(1 << 60, size=len(texts))} | {f"text{column}": texts for column in range(12)}


def a_page_of_each_column_passes_the_budget(rng):
    return {f"c{column}": rng.integers(1 << 60, size=120_000) for column in range(150)}


@pytest.mark.parametrize(
    "columns",
    [
        wide,
        long_values_in_a_dictionary,
        long_lists,
        large_dictionary_pages,
        a_page_of_each_column_passes_the_budget,
    ],
)
def test_the_budget_covers_a_row_group_larger_than_itself(numasort, columns):
    table = pa.table(columns(np.random.default_rng(0)))
    pq.write_table(table, "in", row_group_size=len(table), store_schema=False, compression="zstd")
    pq.write_table(table.slice(0, 20), "few", store_schema=False, compression="zstd")
    # The program's own code and data come on top.
    idle = numasort("--by", "c0", "few", "-o", "out")["peak_resident_bytes"]
    stats = numasort("-S", "100M", "--threads", 64, "--by", "c0", "in", "-o", "out")
    assert stats["spill"]["runs"] > 1 and stats["peak_resident_bytes"] < idle + 125 * MIB
    assert pq.read_table("out") == pq.read_table("in").sort_by("c0")


def test_the_budget_holds_with_duckdbs_large_pages(numasort):
    texts = ", ".join(f"lpad(i::varchar, 200, '{letter}') {letter}" for letter in "abcdefgh")
    for name, rows in [("few", 20), ("in", 100_000)]:
        query = f"select hash(i) k, {texts} from range({rows}) r(i)"
        duckdb.sql(f"copy ({query}) to '{name}' (format parquet, compression zstd)")
    idle = numasort("--by", "k", "few", "-o", "out")["peak_resident_bytes"]
    assert numasort("-S", "80M", "--by", "k", "in", "-o", "out")["peak_resident_bytes"] < idle + 100 * MIB
    assert pq.read_table("out") == pq.read_table("in").sort_by("k")
    numasort.fails("-S 80M -T missing --by k in -o out", "missing")


@pytest.mark.parametrize("is_nested", [False, True], ids=["views", "lists of views"])
def test_the_budget_holds_while_repeats_are_dropped(numasort, is_nested):
    def batch(first, rows):
        texts = [f"{first + row:100}" for row in range(rows)]
        values = pa.array(texts, pa.string_view())
        if is_nested:
            values = pa.ListArray.from_arrays(pa.array(range(rows + 1), pa.int32()), values)
        return pa.table({"key": range(rows), "value": values})

    for name, rows in [("few", 1), ("in", 4000)]:
        with pa.ipc.new_file(name, batch(0, 1).schema) as writer:
            for number in range(200):
                writer.write_table(batch(number * rows, rows))
    idle = numasort("--by", "key", "few", "-o", "out")["peak_resident_bytes"]
    stats = numasort("-S", "32M", "-u", "--by", "key", "in", "-o", "out")
    assert stats["peak_resident_bytes"] < idle + 40 * MIB
    assert feather.read_table("out").to_pydict() == batch(0, 4000).to_pydict()
