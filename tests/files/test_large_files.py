import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata

import lmx
from lmx.files import _bytes, _columns, _read, _scan

ROWS = 3000


def lines(separator=",", quote="", decimal="."):
    rng = np.random.default_rng(0)
    numbers = (f"{value:.6g}".replace(".", decimal) for value in rng.normal(size=ROWS))
    rows = [[f"{quote}id{i}{quote}", x, str(i % 17), f"{quote}{'abc'[i % 3]}{quote}"] for i, x in enumerate(numbers)]
    return [separator.join(row) for row in [["id", "x", "n", "f"], *rows]]


def changed(changes, **dialect):
    """The table with some cells, (line, column), or whole lines replaced."""
    text, separator = lines(**dialect), dialect.get("separator", ",")
    for place, value in changes.items():
        if isinstance(place, int):
            text[place] = value
        else:
            cells = text[place[0]].split(separator)
            cells[place[1]] = value
            text[place[0]] = separator.join(cells)
    return "\n".join(text) + "\n"


FILES = {
    "plain": changed({}),
    "no last line end": changed({}).rstrip(),
    "windows": ("\ufeffTitle\n\n" + changed({})).replace("\n", "\r\n").encode(),
    "mixed line ends": changed({}).replace("a\n", "a\r").replace("b\n", "b\r\n").rstrip().encode(),
    "old Mac": changed({}).replace("\n", "\r").encode(),
    "accents": changed({(2000, 3): "é", (2001, 0): "ιd"}).encode("utf-8-sig"),
    "pasted marks": changed({(2000, 0): "\ufeffid"}).encode(),
    "NUL": changed({(2000, 3): "é\0"}).encode(),
    "utf-16": changed({(2000, 3): "é"}, separator="\t").encode("utf-16"),
    "code page": changed({(2000, 3): "café"}).encode("cp1252"),
    "packed": gzip.compress(changed({}).encode()),
    "european": "sep=;\n" + changed({}, separator=";", decimal=","),
    "late decimal": changed({(2000, 2): "1.500"}, separator=";", decimal=","),
    "spaced": changed({2000: "  id  1.5\t3   a "}, separator=" "),
    "from R": changed({(2000, 3): '"NA"', (2001, 3): "NA", (2002, 1): "NA", (2003, 0): "NA"}, quote='"'),
    "row names": "\n".join(f'"{i or ""}",{line}' for i, line in enumerate(lines(quote='"'))),
    "all quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in changed({(2000, 1): ""}).split()),
    "merging": "\n".join('"' + line.replace(",", '","') + '"' for line in changed({(2000, 2): "1.0"}).split()),
    "inside quotes": changed({(1500, 3): '"a,\n""b"""', (2000, 1): "oops"}),
    "quoted separator": changed({(1500, 3): '","', (1501, 0): '"a,b"'}, quote='"'),
    "inch": changed({(1500, 3): '5"', (1600, 3): '6"'}),
    "unclosed": changed({(2000, 3): '"a'}),
    "gaps": changed({(2000, 1): "", (2001, 2): "NA", (2002, 0): "", (2003, 3): "."}),
    "odd gaps": changed({(2000, 1): "-", (2001, 2): "none", (2002, 0): "?"}),
    "strays": changed({(2000, 1): "abc", (2001, 2): "<5", (2500, 1): "abc"}),
    "units": changed({(1, 1): "kg"}),
    "other numbers": changed({(2000, 1): "5%", (2001, 2): '"1,234,567"'}),
    "code": changed({(2000, 2): "-999"}),
    "padded": changed({(2000, 2): "007"}),
    "huge": changed({(2000, 2): "12345678901234567890", (2001, 1): "0.0000000000000000000123"}),
    "twins": changed({(2000, 0): "ID1500", (2001, 3): " A"}),
    "capitals": changed({}).upper(),
    "capital twins": changed({(2000, 0): "ID 1500"}).upper(),
    "numbers among labels": changed({(line, 3): f"{line % 3}.0" for line in range(1500, 2900)}),
    "truths among labels": changed({(line, 3): "TRUE" for line in range(1500, 2900)}),
    "empty ends": changed({1500: ",1,2,", 2000: ",1,,", 2100: ",,,"}),
    "short row": changed({2000: "a,1"}),
    "long row": changed({2000: "a,1,2,b,c"}),
    "blank rows": changed({1500: "", 2000: " , ,,", 2100: "id,x,n,f"}),
    "total": changed({}) + "Total,3.5,7,\nSource: a survey\n",
    "lone statistic": changed({}) + "SD,1.0,4.9,\n",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("options", [{}, {"skip": 2001, "na": ["abc", "b"], "text": "n", "footer": 1}])
def test_a_large_file_gives_what_reading_every_cell_gives(name, options, read, monkeypatch):
    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return read(FILES[name], **options), [str(each.message) for each in caught]
            except lmx.LmxError as error:
                return pd.DataFrame(), [str(error)]

    expected, messages = outcome()
    monkeypatch.setattr(_read, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(_bytes, "_PIECE_BYTES", 3000)
    monkeypatch.setattr(_scan, "_BLOCK_BYTES", 5000)
    monkeypatch.setattr(_columns, "_ROWS_AT_ONCE", 700)
    if name not in ("inch", "unclosed", "lone statistic"):
        monkeypatch.setattr(_read, "split", None)  # so that it cannot fall back
    table, own = outcome()
    assert own == messages
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("kind", ["xlsx", "rds"])
def test_a_large_file_that_is_not_text_reaches_its_own_reader(kind, tmp_path, monkeypatch):
    table, path = pd.DataFrame({"x": np.arange(300) + 0.5}, pd.RangeIndex(1, 301)), tmp_path / f"table.{kind}"
    if kind == "rds":
        rdata.write_rds(path, table, compression=None)
    else:
        table.to_excel(path, index=False)
    monkeypatch.setattr(_read, "_LARGE_BYTES", 1000)
    assert lmx.read_table(path).x.tolist() == table.x.tolist()


def test_a_block_is_plain_only_if_the_survey_would_find_nothing():
    rng, plain = np.random.default_rng(0), 0
    cells, chances = ["0", "07", "0.5", "10", " 1", "a b", "", "1,2"], np.array([9, 1, 9, 9, 1, 9, 1, 1]) / 40
    for _ in range(400):
        rows = rng.choice(cells, (2, 3), p=chances)
        block = np.frombuffer("".join(",".join(row) + "\n" for row in rows).encode(), np.uint8)
        if _scan._is_plain(block, np.flatnonzero(block == ord("\n")), ord(","), 3):
            counts, plain = np.zeros((3, 4), int), plain + 1
            assert not len(_scan._survey(block, ord(","), np.ones(3, bool), False, counts)) and not counts.any()
    assert plain > 100
