import gzip
import io
import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lmx

CLEAN = pd.DataFrame({"site": ["Zürich", "New York", "Zürich"], "dose": [1, 2, 3], "cost": [1234.5, np.nan, -20.25]})
CSV = "site,dose,cost\nZürich,1,1234.5\nNew York,2,\nZürich,3,-20.25\n"
EUROPEAN = "site;dose;cost\nZürich;1;1.234,5\nNew York;2;\nZürich;3;-20,25\n"


def workbook(*sheets, change=lambda sheet: None):
    book, result = openpyxl.Workbook(), io.BytesIO()
    for position, rows in enumerate(sheets):
        sheet = book.create_sheet(f"part {position + 1}") if position else book.active
        for row in rows:
            sheet.append(row)
    change(sheet)
    book.save(result)
    return result.getvalue()


ROWS = [list(CLEAN), ["Zürich", 1, 1234.5], ["New York", 2, None], ["Zürich", 3, -20.25]]
SAME = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"gap {gap}": CSV.replace("2,\n", f"2,{gap}\n") for gap in ("NA", "n/a", ".", "-", "#N/A", "NULL", "NaN")},
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "european": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN.replace("1.234", "1\xa0234"),
    "thousands": CSV.replace("1234.5", '"$1,234.50"').replace("-20", "−20"),
    "titles": "Trial of 2024, second year\nExported by the lab,,\n\n" + CSV,
    "empty rows and columns": "".join(f",{line},\n,,,,\n" for line in CSV.splitlines()),
    "spaces": CSV.replace(",", " , ").replace("New York", '"New York"').replace("\nZ", "\n\xa0Z"),
    "write.csv": '"","site","dose","cost"\n"1","Zürich",1,1234.5\n"2","New York",2,NA\n"3","Zürich",3,-20.25\n',
    "write.table": '"site" "dose" "cost"\n"1" "Zürich" 1 1234.5\n"2" "New York"   2 NA\n"3" "Zürich" 3 -20.25\n',
    "joined": CSV.replace("\nNew", "\nsite,dose,cost\nNew"),
    "gzip": gzip.compress(CSV.encode()),
    "workbook": workbook(ROWS),
    "busy workbook": workbook(
        [["Read me"]],
        [["Trial"], [], *[[None, *row] for row in ROWS[:2]], [None, " New York", "2", "n/a"], [None, *ROWS[3]]],
    ),
    "parquet": CLEAN.to_parquet(),
}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_clean_table(name, read):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CSV.encode("cp1252"), "Windows-1252.*--encoding"),
        (CSV + "Total,6,1214.25\nSource: the lab\n", "Line 5, 6.*--footer"),
    ],
)
def test_what_was_assumed_is_said(contents, message, read):
    with pytest.warns(lmx.LmxWarning, match=message):
        pd.testing.assert_frame_equal(read(contents), CLEAN)


@pytest.mark.parametrize(
    ("contents", "message", "options", "expected"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "'1,234' on line 2.*--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234' on line 2.*--decimal", {"decimal": ","}, [1234, 2500]),
        ("1,2\n3,4\n", "line 1 looks like data.*--header 0", {"header": 0}, [1, 3]),
        ("a,b\nms,kg\n1,2\n3,4\n", "lines 1 and 2.*--skip 2", {"skip": 2}, [1, 3]),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells", {"skip": [3]}, [1, 6]),
        ("a,b\nŤ,2\nŤ,3\n".encode("cp1250"), "line 2 is not UTF-8.*--encoding", {"encoding": "cp1250"}, ["Ť", "Ť"]),
        (workbook(ROWS, [["a"], [7], [8], [9]]), "sheets 'Sheet', 'part 2'.*--sheet", {"sheet": 2}, [7, 8, 9]),
    ],
    ids=range(7),
)
def test_an_ambiguity_names_the_option_that_settles_it(contents, message, options, expected, read):
    with pytest.raises(lmx.LmxError, match=message):
        read(contents)
    assert read(contents, **options).iloc[:, 0].tolist() == expected


@pytest.mark.parametrize("kind", ["text", "parquet"])
def test_a_stray_word_never_makes_a_factor(kind, read):
    contents = "y,x\n1,0.5\n2,lost\n4,1.5\n3,2\n"
    contents = contents if kind == "text" else pd.read_csv(io.StringIO(contents)).to_parquet()
    with pytest.warns(lmx.LmxWarning, match="'lost' on line.*--na 'lost'"):
        table = read(contents)
    with pytest.raises(lmx.LmxError, match="'x' is neither all numbers nor all text.*'lost'"):
        lmx.lm("y ~ x", table)
    assert lmx.lm("y ~ x", read(contents, na="lost")).nobs == 3
    assert lmx.lm("y ~ x", read(contents, text="x")).rank == 4


def test_doubtful_labels_and_codes_are_pointed_out(read):
    cases = {
        "'low dose' and 'Low  dose'": "f,y\nlow dose,1\nLow  dose,2\n",
        "-999 as its only negative": "x,y\n1,3\n-999,4\n",
        "percentages": "x,y\n5%,3\n7%,4\n",
    }
    for message, contents in cases.items():
        with pytest.warns(lmx.LmxWarning, match=message):
            read(contents)


def test_labels_that_look_like_other_things_stay_labels(read):
    table = read(",f,sign,id,long,ok\nfirst,none,-,01,9007199254740993,TRUE\nsecond,some,+,1,9007199254740992,FALSE\n")
    assert table.index.tolist() == ["first", "second"]
    assert table.iloc[0].tolist() == ["none", "-", "01", "9007199254740993", True]


def test_workbooks_merged_cells_and_formulas(read):
    merged = workbook([["g", "y"], ["a", 1], [None, 2], ["b", 3]], change=lambda sheet: sheet.merge_cells("A2:A3"))
    assert read(merged).g.tolist() == ["a", "a", "b"]
    with pytest.raises(lmx.LmxError, match="formula in cell B2 has no stored result"):
        read(workbook([["x", "y"], [1, "=A2*2"]]))


def test_unreadable_files_and_the_size_limit(read, tmp_path, monkeypatch):
    cases = {
        "no rows": "a,b\n",
        "quotation mark": 'a,b\n1,"x\n2,y\n',
        "NUL": "a,b\n1,2\n\0,3\n4,5\n",
        "damaged": SAME["workbook"][:300],
    }
    for message, contents in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            read(contents)
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(lmx.LmxError, match="Cannot read"):
            lmx.read_table(path)
    monkeypatch.setenv("LMX_MEMORY_GB", "0.01")
    with pytest.raises(lmx.LmxError, match="0.01 GB"):
        read(gzip.compress(b"1\n" * 2**24))


def test_any_bytes_give_a_table_or_an_lmx_error(read):
    rng, outcomes = random.Random(0), set()
    pieces = [*b'\0\t\n\r ",;.-%|\xff\xc3e19', b"NA", b"inf", b"TRUE", b"Total", b"9" * 30, b"sep=,\n", "١²".encode()]
    for _ in range(1500):
        sample = rng.choice(list(SAME.values()))
        contents = bytearray(sample if isinstance(sample, bytes) else sample.encode())
        for _ in range(rng.randint(1, 6)):
            at, piece = rng.randrange(len(contents) + 1), rng.choice(pieces)
            contents[at : at + rng.choice([0, 1, 1, 8, 40])] = piece if isinstance(piece, bytes) else bytes([piece])
        with warnings.catch_warnings(action="ignore", category=lmx.LmxWarning):
            try:
                outcomes.add(
                    type(read(bytes(contents), **rng.choice([{}, {}, {"header": rng.randint(0, 3)}, {"footer": 2}])))
                )
            except lmx.LmxError:
                outcomes.add(lmx.LmxError)
    assert outcomes == {pd.DataFrame, lmx.LmxError}
