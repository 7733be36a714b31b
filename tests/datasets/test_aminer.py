import pytest

from tgp_top.datasets.aminer import PaperRecord, read_records

TEXT = """#*Première
#@Ann Ö,Bob,Ann Ö
#t1998
#cNets
#index1
#%2
#%77
#!An abstract

#*Second
#@
#t2003
#cWires
#index2
#%
#!
"""
OTHER_RELEASE = """2
#index1
#*Première
#@Ann Ö; Bob
#year1998
#confNets
#citation-1
#arnetid5
#%2
#%77
#!An abstract
over two lines

#index2
#*Second
#confWires
"""
EXPECTED = [
    PaperRecord("1", "Première", ("Ann Ö", "Bob"), "Nets", ("2", "77")),
    PaperRecord("2", "Second", (), "Wires", ()),
]


def read(tmp_path, content):
    path = tmp_path / "records.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_records(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        OTHER_RELEASE,
        TEXT + "\n" + TEXT,
        TEXT.replace("\n\n", "\n  \n").replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        TEXT.replace("Ann ", "Ann\xa0"),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same_records(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("#index2\n", ""), "line 10: the record has no #index"),
        (TEXT.replace("#*Second\n", ""), r"line 10: the record has no #\* title"),
        (TEXT.replace("\n\n", "\n"), "line 9: a second title"),
        (TEXT.replace("#t2003", "2003"), "line 12: expected a tag"),
        (TEXT.replace("#index2", "#index1"), "line 10: the id 1 belongs to a different record"),
        ("\n", "no record"),
    ],
    ids=range(6),
)
def test_a_damaged_record_names_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"records.txt.*{message}"):
        read(tmp_path, content)


def test_stray_bytes_are_read_as_cp1252_with_a_warning(tmp_path):
    content = TEXT.encode().replace("Ö".encode(), "Ö".encode("cp1252"), 1)
    with pytest.warns(UserWarning, match="line 2: bytes that are not UTF-8"):
        assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("line", "authors"),
    [
        ("Ren&eacute; Roy,Bob", ("René Roy", "Bob")),
        ("Ren&#233; Roy; J&#xF6;rg&nbsp;M", ("René Roy", "Jörg M")),
        ("Guy Steele, Jr.,Bob,Al Roy,III", ("Guy Steele, Jr.", "Bob", "Al Roy, III")),
        ("Guy Steele, Jr.; Bob", ("Guy Steele, Jr.", "Bob")),
        ("AT&T Labs,Jrgen", ("AT&T Labs", "Jrgen")),
    ],
)
def test_entities_and_suffixes_stay_within_one_name(tmp_path, line, authors):
    assert read(tmp_path, f"#*Title\n#@{line}\n#index1\n")[0].authors == authors
