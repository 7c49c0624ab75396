import pytest

from xqcvx.files import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. The columns default to the numbers x and y."""

    def read_content(content, columns=None, keep_incomplete=False, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        wanted = columns or {"x": "number", "y": "number"}
        return read_table(path, wanted, ReadOptions(**options), keep_incomplete=keep_incomplete)

    return read_content


@pytest.fixture
def refusal(read):
    """Return the message with which a file is refused, which must be one line."""

    def message(*args, **options):
        with pytest.raises(ValueError) as caught:
            read(*args, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return message
