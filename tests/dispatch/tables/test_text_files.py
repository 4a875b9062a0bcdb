import codecs

import pytest

from dispatch.errors import InputError
from dispatch.text_files import read_text

TEXT = "Vazão;€/MWh\n1;2\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_gives_the_same_text(saved, encoding, newline):
    assert read_text(saved(TEXT.replace("\n", newline), encoding)) == TEXT


def test_a_file_edited_in_two_encodings_keeps_both(saved):
    assert read_text(saved("Süd ".encode() + "Vazão".encode("cp1252") + b"\x1a")) == "Süd Vazão"


@pytest.mark.parametrize(
    "raw", [b"\x89PNG\r\n\x00\x00\x00\rIHDR", b"a\x81", codecs.BOM_UTF16 + b"a"]
)
def test_what_is_not_text_is_refused(saved, raw):
    with pytest.raises(InputError, match="is not text"):
        read_text(saved(raw))


def test_a_missing_file_a_folder_and_a_large_file_are_refused(saved, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: there is no such file"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path)
    with pytest.raises(InputError, match=r"limit of 0\.001 MB"):
        read_text(saved("x" * 1001), max_bytes=1000)
