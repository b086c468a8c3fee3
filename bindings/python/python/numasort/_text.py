"""Text files as a Dask frame of lines, and its parts as text again."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_UTF8_MARK = b"\xef\xbb\xbf"
# Files that cannot be read in blocks of lines, by their first bytes.
_REFUSED = {
    rb"\x1f\x8b\x08": "compressed with gzip",
    rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18": "compressed with zstd",
    rb"\xfd7zXZ\0": "compressed with xz",
    rb"BZh[1-9](1AY&SY.{4}[\0-\x06]|\x17rE8P)": "compressed with bzip2",
    rb"(\x04\x22\x4d|\x02\x21\x4c)\x18": "compressed with lz4",
    rb"PK(\x03\x04|\x05\x06)": "a zip archive or a spreadsheet",
    rb"7z\xbc\xaf": "a 7z archive",
    rb".{257}ustar[\0 ][0 ]": "a tar archive",
    rb"ARROW1\0": "an Arrow file",
    rb"PAR1\x15": "a Parquet file that is cut short",
    rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff": "UTF-16 or UTF-32",
}


def _read_block(block: tuple[Path, int, int, bool]) -> Any:
    """The lines that start within a range of a file. `rest` is the CR of a CRLF line end."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc

    path, start, end, crlf = block
    with path.open("rb") as file:
        if start:
            file.seek(start - 1)
            file.readline()
        elif file.read(len(_UTF8_MARK)) != _UTF8_MARK:
            file.seek(0)
        text = file.read(max(0, end - file.tell()))
        if text and not text.endswith(b"\n"):
            text += file.readline()
    if text and not text.endswith(b"\n"):
        text += b"\r\n" if crlf and not text.endswith(b"\r") else b"\n"
    lines = pc.split_pattern(pa.array([text], pa.large_binary()), b"\n").values[:-1]
    has_cr = pc.ends_with(lines, b"\r")
    if pc.any(has_cr).as_py():
        lines = pc.if_else(has_cr, pc.binary_slice(lines, 0, -1), lines)
    return pd.DataFrame(
        {"line": pd.arrays.ArrowExtensionArray(lines), "rest": has_cr.to_numpy(zero_copy_only=False)}
    )


class TextFiles:
    suffix = ".txt"
    keys = ("line",)

    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = []
        for path in paths:
            with path.open("rb") as file:
                start = file.read(512)
                file.seek(0)
                self._files.append((path.resolve(), file.readline(1 << 20).endswith(b"\r\n")))
            for signature, kind in _REFUSED.items():
                if re.match(signature, start, re.DOTALL):
                    raise ValueError(f"{path} is {kind}, so it cannot be read in blocks; convert it first")

    def frame(self, block_size: int) -> Any:
        import dask.dataframe as dd

        blocks = [
            (path, start, start + block_size, crlf)
            for path, crlf in self._files
            for start in range(0, max(1, path.stat().st_size), block_size)
        ]
        return dd.from_map(_read_block, blocks, meta=_read_block((self._files[0][0], 0, 0, False)))

    def write(self, part: Any, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.compute as pc

        binary = pa.large_binary()
        ends = pc.if_else(pa.array(part["rest"]), pa.scalar(b"\r\n", binary), pa.scalar(b"\n", binary))
        lines = pc.binary_join_element_wise(
            pa.chunked_array(part["line"]), ends, pa.scalar(b"", binary)
        ).combine_chunks()
        size = pc.sum(pc.binary_length(lines)).as_py()
        path.write_bytes(lines.buffers()[2][:size] if size else b"")
