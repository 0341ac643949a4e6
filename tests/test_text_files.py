import pytest

from sdpi_rl.text_files import read_text

TEXT = '# Höhe in €\nenv = "sdpi_rl/Duffing-v0"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_unicode_files_read_alike(tmp_path, encoding, ending):
    (path := tmp_path / "run.toml").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


def test_a_code_page_is_guessed_aloud_or_named(tmp_path):
    (path := tmp_path / "run.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(UserWarning, match="line 1 became '# Höhe in €'"):
        assert read_text(path) == TEXT
    path.write_bytes("a = 1\n# угол\n".encode("cp1251"))
    assert read_text(path, "cp1251") == "a = 1\n# угол\n"
    with pytest.raises(ValueError, match="line 2: byte 0xf3 is not utf-8"):
        read_text(path, "utf-8")


@pytest.mark.parametrize(("raw", "cause"), [(b"PK\x03\x04rest", "Excel"), (b"a = 1234567\nb\x00c = 2\n", "line 2")])
def test_what_is_not_text_is_named(tmp_path, raw, cause):
    (path := tmp_path / "file").write_bytes(raw)
    with pytest.raises(ValueError, match=cause):
        read_text(path)
