"""A reading that drops a row, shifts a column or changes a cell's digits is either certain or announced."""

import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from conftest import close, noise

import lmx


def random_table(rng):
    rows = int(rng.integers(4, 40))
    kinds = {
        "subject": lambda: [f"s{i}" for i in range(rows)],
        "arm": lambda: rng.choice(["a", "b", "c"], rows),
        "outcome": lambda: rng.choice(["yes", "no"], rows),
        "dose": lambda: rng.integers(0, 500, rows),
        "mass": lambda: rng.uniform(1, 9, rows).round(3),
        "plot": lambda: [
            f"{rng.integers(1, 4)}.{rng.integers(101, 104)}.{rng.integers(201, 204)}" for _ in range(rows)
        ],
    }
    names = list(kinds)[:3] if rng.uniform() < 0.3 else rng.choice(list(kinds), rng.integers(2, 6), replace=False)
    return pd.DataFrame({str(name): kinds[name]() for name in names})


def with_extras(table, rng):
    """The rows of a file, with perhaps a title, remarks beside the table, a row of dashes and a total."""
    header, rows = list(table.columns), table.astype(object).values.tolist()
    numeric = [dtype.kind in "if" for dtype in table.dtypes]
    if rng.uniform() < 0.3 and any(numeric) and not all(numeric):
        rows.append(
            [
                round(table[name].sum(), 3).item() if is_number else None
                for name, is_number in zip(table, numeric, strict=True)
            ]
        )
    rows = [header, *[["-"] * len(header)] * (rng.uniform() < 0.2), *rows]
    if rng.uniform() < 0.5:
        rows = [[*row, "moved away" if at and rng.uniform() < 0.15 else None] for at, row in enumerate(rows)]
    return [*[["A trial", *[None] * (len(rows[0]) - 1)]] * (rng.uniform() < 0.3), *rows]


def write_old_workbook(rows, path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for (row, column), cell in np.ndenumerate(np.array(rows, object)):
        if cell is not None:
            sheet.write(row, column, cell)
    book.save(path)


def write_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def delimited(sep, decimal="."):
    def write(rows, path):
        cells = [
            ["" if c is None else str(c).replace(".", decimal) if type(c) is float else str(c) for c in r] for r in rows
        ]
        path.write_text("".join(sep.join(row) + "\n" for row in cells))

    return write


GRIDS = {
    "csv": delimited(","),
    "tsv": delimited("\t"),
    "ssv": delimited(";", ","),
    "xlsx": write_workbook,
    "xls": write_old_workbook,
}
TYPED = {
    "parquet": pd.DataFrame.to_parquet,
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(
        path, table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), object))
    ),
}


@pytest.mark.parametrize("form", GRIDS | TYPED)
def test_a_random_table_reads_back_the_same_or_with_a_message(form, tmp_path):
    rng, path, silent = np.random.default_rng(len(form) + ord(form[0])), tmp_path / f"table.{form}", 0
    for _ in range(trials := 60 if form in GRIDS else 10):
        table = random_table(rng)
        GRIDS[form](with_extras(table, rng), path) if form in GRIDS else TYPED[form](table, path)
        try:
            with warnings.catch_warnings(action="error", category=lmx.LmxWarning):
                read = lmx.read_table(path)
        except (lmx.LmxError, lmx.LmxWarning):
            continue
        assert read.iloc[:, : table.shape[1]].to_dict("list") == table.to_dict("list"), path.read_bytes()[:300]
        silent += 1
    assert silent > trials / 3


def test_a_remark_beside_text_is_no_header(read):
    lines = [f"s{i},{'ab'[i % 2]},{'yes' if i % 3 else 'no'},{'moved away' * (i == 7)}" for i in range(20)]
    table = read("\n".join(["subject,arm,outcome,", *lines]))
    assert len(table) == 20 and list(table)[:3] == ["subject", "arm", "outcome"]


def test_spaces_in_a_header_of_tabs_shift_no_column(read):
    rows = "".join(f"{i}\t{i % 3}\t12\t{i % 2}\n" for i in range(1, 9))
    assert read("id\tcount\tyear    site\n" + rows).iloc[1].to_dict() == {"id": 2, "count": 2, "year": 12, "site": 0}
    assert list(read("id\tcount\tyear site\n" + rows)) == ["id", "count", "year", "site"]
    with pytest.warns(lmx.LmxWarning, match="short of names"):
        read("id\tcount\tyear site\n" + rows, sep="tab")


def test_dotted_codes_stay_text_unless_the_file_has_decimal_commas(read):
    assert read("plot,y\n1.101.201,0\n2.102.202,1\n")["plot"].tolist() == ["1.101.201", "2.102.202"]
    assert read("sales;y\n1.101.201;0,5\n12.102.202;1,5\n").sales.tolist() == [1101201, 12102202]


@pytest.mark.parametrize(
    "text, message",
    [
        ("g,y\na,1\nb,2\nc,4\nd,5\n,12\n", "total of the rows above"),
        ("g,x,y\na,1,1.5\nb,2,2\nc,4,7\nGesamt,7,10.5\n", "total of the rows above"),
        ("g\ty\na\t1.234\nb\t2,5\nc\t1.875\n", "'2,5' on line 3"),
        ("x\ty\n2,05\t1.234\n3\t1.875\n", "little evidence"),
        ("x,y\n-,-\n1,2\n5,3\n", "only dashes"),
        ("plot,y\n1.1,4\n1.9,3\n1.10,5\n", "1.1 and 1.10"),
    ],
)
def test_a_doubtful_reading_is_announced(read, text, message):
    with pytest.warns(lmx.LmxWarning, match=message):
        read(text)


def test_a_workbooks_parts_are_found_by_their_relationships(read):
    table = pd.DataFrame({"day": pd.date_range("2021-03-01", periods=3), "g": list("aba"), "y": [1.5, 2, 4]})
    table.to_excel(usual := io.BytesIO(), index=False)
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(moved := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name.removeprefix("xl/"), source.read(name).replace(b'"/xl/', b'"/').replace(b'"xl/', b'"'))
    assert read(moved.getvalue()).to_dict("list") == table.to_dict("list")


def test_polars_and_arrow_columns_mean_the_same_in_memory_and_in_parquet(tmp_path):
    frame = pl.DataFrame(
        {
            "hit": pl.Series(["yes", "no", "no", "yes", "yes", "no", "yes", None], dtype=pl.Categorical),
            "dose": pl.Series(["low", "high"] * 4, dtype=pl.Enum(["low", "high"])),
            "arm": list("bbaabbaa"),
            "id": [2**53 + 1, 2**53, None, 1, 2, 3, 4, 5],
        }
    )
    frame.write_parquet(tmp_path / "table.parquet")
    stored, arrow = lmx.read_table(tmp_path / "table.parquet"), pa.table(frame)
    assert stored["id"][:2].tolist() == [2**53 + 1, 2**53]
    expected = lmx.glm("hit ~ dose + arm", frame, "binomial").coef
    for table in (stored, arrow, frame.to_arrow(), arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        pd.testing.assert_series_equal(lmx.glm("hit ~ dose + arm", table, "binomial").coef, expected)
    viewed = arrow.select(["arm"]).to_pandas(types_mapper=pd.ArrowDtype).assign(y=noise(8))
    assert lmx.lm("y ~ arm", viewed).coef.index[1] == "arm[T.b]"


def test_a_stored_index_is_a_column(tmp_path, sleep):
    sleep.set_index(["Subject", "Days"]).to_parquet(tmp_path / "table.parquet")
    formula = "Reaction ~ Days + factor(Subject)"
    close(lmx.lm(formula, lmx.read_table(tmp_path / "table.parquet")).coef, lmx.lm(formula, sleep).coef)


def test_the_columns_that_rs_packages_make_keep_their_values():
    table = lmx.read_table(Path(__file__).parents[1] / "reference" / "columns.rds")
    assert table["id"][:2].tolist() == [2**53 + 1, 2**53] and table.small.tolist() == [5, -7, 0]
    close(table.scaled, (table.x - 3) / table.x.std())
    assert table.sex.tolist() == ["male", "female", "male"] and table["both.high"].tolist() == [4, 5, 6]
    assert table["when"][0] == pd.Timestamp("2020-01-02 00:30", tz="Europe/Berlin") and table["when"][1].hour == 0


def test_a_duration_of_over_a_day_does_not_wrap_round(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"wait": [3600.0, 90000.0]}), tmp_path / "t.sav", variable_format={"wait": "TIME8"}
    )
    assert lmx.read_table(tmp_path / "t.sav").wait.dt.total_seconds().tolist() == [3600, 90000]
