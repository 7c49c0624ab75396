import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from contextlib import suppress
from functools import partial

import pytest

from xqcvx.files import _archives, _table, read_table

pytestmark = pytest.mark.filterwarnings("error")

TEXT = b"x,y\n1,2.5\n3,4\n"
VALUES = [[1, 2.5], [3, 4]]


def zipped(content, method=zipfile.ZIP_DEFLATED, others=("__MACOSX/data/._t.csv", "data/", "data/.DS_Store")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name in others:
            archive.writestr(name, "")
        archive.writestr("data/t.csv", content)
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "zip of bzip2": partial(zipped, method=zipfile.ZIP_BZIP2),
    "zip of LZMA": partial(zipped, method=zipfile.ZIP_LZMA),
    "zip of a gzip file": lambda content: zipped(gzip.compress(content)),
}
each_packer = pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)


@each_packer
def test_packed_file_and_standard_input(read, monkeypatch, pack):
    assert read(pack(TEXT)).frame.to_numpy().tolist() == VALUES
    monkeypatch.setattr(_archives, "_HELD_BYTES", 5)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(TEXT))))
    assert read_table("-", {"x": "auto", "y": "auto"}).frame.to_numpy().tolist() == VALUES


@each_packer
def test_no_truncation_gives_part_of_the_table(refusal, pack):
    content = pack(TEXT)
    for size in range(10, len(content), 7):
        assert "cut short" in refusal(content[:size])


@each_packer
def test_the_limits_hold_for_the_content(refusal, monkeypatch, pack):
    monkeypatch.setattr(_table, "MAX_ROWS", 1000)
    assert "1,000 rows" in refusal(pack(TEXT * 1000))
    monkeypatch.setattr(_table, "MAX_BYTES", 10_000)
    assert "GiB" in refusal(pack(b"1" * 20_000))


def test_content_past_the_limit_is_never_held(refusal, monkeypatch):
    monkeypatch.setattr(_table, "MAX_BYTES", 2**27)
    content = gzip.compress(b"1" * 2**20) * 2**10
    tracemalloc.start()
    assert "limit" in refusal(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


def test_archives_that_are_not_one_table(refusal):
    assert "2 files ('README', 'data/t.csv')" in refusal(zipped(TEXT, others=["README"]))
    assert "no file" in refusal(b"PK\x05\x06" + bytes(18))
    assert "empty" in refusal(gzip.compress(b""))
    assert "times over" in refusal(gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))))


STREAMS = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress], ids=["gzip", "bzip2", "xz"])


@STREAMS
def test_every_stream_is_read(read, pack):
    between = bytes(8 * (pack is lzma.compress))
    content = between.join(map(pack, [TEXT, b"", b"5,6\n" * 300_000, b"7,8\n"])) + bytes(512)
    assert _archives.unpack(content) == TEXT + b"5,6\n" * 300_000 + b"7,8\n"
    assert read(pack(b"\xef\xbb\xbf" + TEXT) * 2).frame.to_numpy().tolist() == VALUES * 2


@STREAMS
def test_no_damage_to_a_later_stream_loses_its_rows(read, refusal, pack):
    first, second = pack(TEXT), pack(b"5,6\n")
    for size in range(1, len(second)):
        assert "damaged" in refusal(first + second[:size])
        changed = second[: size - 1] + bytes([second[size - 1] ^ 0x55]) + second[size:]
        with suppress(ValueError):  # some bytes, such as a time stamp, do not touch the content
            assert read(first + changed).frame.to_numpy().tolist() == [*VALUES, [5, 6]]
    assert "damaged" in refusal(first + b"5,6\n")


def test_joined_zip_archives_are_refused(refusal):
    assert "joined together" in refusal(zipped(TEXT) * 2)
