import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from optuna_de import DESearchCV
from optuna_de.search import model_space
from optuna_de.search.models import MODELS, TASKS
from optuna_de.tables import files
from optuna_de.tables.columns import interpret
from optuna_de.tables.pipeline import ColumnReader
from optuna_de.tables.task import TableTask, infer_task

ROWS = [("Zürich", "1.5", "1200", "yes"), ("Genève", "", "35", "no"), ("", "-0.25", "7", "yes")]
CLEAN = "town,size,count,sold\n" + "".join(",".join(row) + "\n" for row in ROWS)


def read(content, target="sold", decimal=None, missing=(), drop=(), encoding=None):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return interpret(
        files.read_source("t.csv", target, encoding, None), target, decimal, missing, drop
    )


def values_of(data):
    reader = ColumnReader(data.numeric, data.categorical, data.decimal, data.missing)
    table = reader.transform(data.features).assign(sold=data.target.to_numpy())
    return table.rename(columns=str.lower)


AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "upper-case header": CLEAN.replace("town,size,count,sold", "TOWN,SIZE,COUNT,SOLD"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "title": "Houses, sold\n\n" + CLEAN,
    "padded title": "sold,,,\n" + CLEAN,
    "sep line": "sep=,\n" + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN + "town,size,count,sold\n",
    "NA and ?": CLEAN.replace(",,", ",NA,").replace("\n,", "\n?,"),
    "a row of totals": CLEAN + "Total,1.25,1242,2\n",
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "a spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "a row with no target": CLEAN + "Bern,2,3,\n",
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_as_people_save_it(form):
    expected = {
        "size": [1.5, np.nan, -0.25],
        "count": [1200.0, 35, 7],
        "town": ["zürich", "genève", ""],
        "sold": ["yes", "no", "yes"],
    }
    assert_frame_equal(values_of(read(AS_SAVED[form])), pd.DataFrame(expected), check_dtype=False)


def test_parquet_reads_as_csv_does():
    expected = values_of(read(CLEAN))
    pd.read_csv("t.csv").to_parquet("t.parquet")
    data = interpret(files.read_source("t.parquet", "sold", None, None), "sold", None, (), ())
    assert_frame_equal(values_of(data), expected)


def test_useless_columns_are_reported_in_a_line_each():
    rows = (
        f"{i + 1},{i * 37 % 101},ab{i},2024-01-{i % 28 + 1:02},"
        f"some words about item {i},1,{i * 37 % 101},{i % 2}"
        for i in range(40)
    )
    data = read("row,userId,code,day,remark,one,price,sold\n" + "\n".join(rows) + "\n,,,,,,5,NA")
    assert (data.numeric, data.categorical) == (["price"], [])
    assert data.notes == [
        "Left out 1 rows that have no 'sold'.",
        "Left out column 'row': it is an identifier.",
        "Left out column 'userId': it is an identifier.",
        "Left out column 'code': it is an identifier.",
        "Left out column 'day': it holds dates.",
        "Left out column 'remark': it is free text.",
        "Left out column 'one': it has the same value in every row.",
    ]


STRAY = "a,sold\n" + "".join(f"{i}.5,{i % 2}\n" for i in range(30)) + "lost,1\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,sold\n", "needs rows"),
        ("a,b\n1,2\n", "Give --target one of: 'a', 'b'"),
        ("sold\n1\n2\n", "--delimiter"),
        ("a,sold\n1,2\n3,4\n1,2,3\n", "Line 4 has 3 cells"),
        ("a,a,sold\n1,2,3\n", "Two columns are named 'a'"),
        ("a;sold\n1,234;x\n2,500;y\n", "line 2.*--decimal"),
        ("a;b;sold\n1,5;1.5;x\n2,5;2.5;y\n", "use one decimal mark"),
        (STRAY, "line 32 has 'lost'.*--na"),
        (STRAY + "lost,0\n" * 30, "line 32 has 'lost'"),
        (b"PK\x03\x04 a workbook", "save it as CSV"),
        (b"PAR1 cut short", "not a whole Parquet"),
        ("город,sold\nМосква столица,да\nКазань тоже город,нет\n".encode("cp1251"), "--encoding"),
    ],
)
def test_what_is_ambiguous_or_broken_names_the_fix(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_flags_settle_it():
    unclear = "a;sold\n1,234;x\n2,500;y\n"
    assert values_of(read(unclear, decimal=","))["a"].tolist() == [1.234, 2.5]
    assert values_of(read(unclear, decimal="."))["a"].tolist() == [1234, 2500]
    assert read(STRAY, missing=["lost"]).numeric == ["a"]
    assert read(CLEAN, drop=["Town"]).categorical == []
    assert read("a,sold\n1,да\n2,нет\n".encode("cp1251"), encoding="cp1251").target.tolist() == [
        "да",
        "нет",
    ]


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_size_limits(monkeypatch, limit):
    monkeypatch.setattr(files, limit, 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(CLEAN)


def test_the_task_is_inferred():
    assert infer_task(pd.Series(["a", "b"]))[0] == "classification"
    assert infer_task(pd.Series([3.0, 4, 5] * 9))[0] == "classification"
    assert infer_task(pd.Series([3.5, 4, 5] * 9))[0] == "regression"
    assert infer_task(pd.Series(np.arange(50.0)))[0] == "regression"


def test_the_test_split_leaves_a_rare_class_enough_for_the_folds():
    def task(rare):
        data = read(
            "a,sold\n" + "".join(f"{i}.5,{'rare' if i < rare else 'usual'}\n" for i in range(55))
        )
        return TableTask(data, "logistic", "classification", None, 5, 0.2, 0, 1)

    assert task(5).sizes == {"train_rows": 45, "test_rows": 10}
    with pytest.raises(ValueError, match=r"'rare' of 'sold' has 3 rows.*--folds 3"):
        task(3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("task", TASKS)
def test_every_ready_space_fits(model, task):
    x = np.linspace(-1, 1, 20)[:, None]
    search = DESearchCV(
        *model_space(model, task), n_trials=2, cv=2, error_score="raise", random_state=0
    )
    assert np.isfinite(search.fit(x, np.arange(20) % 2).best_score_)
