import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.tables.reading import csv_of, kinds, plan, read, refusal

RANDOM = np.random.default_rng(0)
SHUFFLED = RANDOM.permutation(40)
STRAY = "a,sold\n" + "".join(f"{i}.5,{i % 2}\n" for i in range(30)) + "lost,1\n"


def numbers(cells, **flags):
    return read(csv_of(a=cells), numeric=["a"], **flags).features["a"].tolist()


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\xa0234,5", ",", 1234.5),
        ("1'234", ".", 1234),
        ("\N{MINUS SIGN}5", ".", -5),
        ("\N{FULLWIDTH DIGIT FIVE}", ".", 5),
        ("-$5", ".", -5),
        ("($1,200.50)", ".", -1200.5),
        (" $(1,200.50)", ".", -1200.5),
        (" $-   ", ".", 0),
        (" -   €", ",", 0),
        ("5,5-", ",", -5.5),
        ("12 %", ".", 12),
        (" 1E-3 ", ".", 0.001),
    ],
)
def test_numbers_as_people_write_them(cell, decimal, value):
    assert numbers([cell], decimal=decimal) == [value]


def test_what_is_no_number_is_missing_or_a_stray():
    assert np.isnan(numbers(["", "NA", "-", "#DIV/0!", "-999.0"], na=["-999"])).all()
    for stray in ["4,61", "1.2.3", "0x1F", "3-4", "$"]:
        with pytest.raises(ValueError, match="line 3 has"):
            numbers(["1", stray], decimal=".")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=3),
    st.sampled_from(".,"),
)
def test_every_float_comes_back_exactly(values, decimal):
    texts = [repr(value).replace(".", decimal) for value in values]
    assert numbers(texts, decimal=decimal) == values


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("a", range(40), "left out"),
        ("a", range(40, 0, -1), "left out"),
        ("a", [i + i // 3 for i in range(40)], "left out"),
        ("a", [*range(20), *range(19, 39)], "left out"),
        ("a", SHUFFLED, "left out"),
        ("a", np.sort(RANDOM.choice(10**6, 200, replace=False)), "left out"),
        ("a", np.sort(RANDOM.normal(10**6, 10**5, 200).astype(int)), "number"),
        ("a", range(100, 500, 10), "number"),
        ("userId", [*SHUFFLED * 97, 97], "left out"),
        ("customerid", SHUFFLED * 97, "left out"),
        ("id", range(12), "left out"),
        ("order_id", range(1980, 2020), "left out"),
        ("a", [f"ab{i}" for i in range(40)], "left out"),
        ("a", [f"{i:04}" for i in SHUFFLED * 97], "left out"),
        ("a", [1] * 40, "left out"),
        ("a", range(1980, 2020), "number"),
        ("price", SHUFFLED * 97, "number"),
        ("price", [i * i for i in range(40)], "number"),
        ("store_id", SHUFFLED % 5, "number"),
        ("a", ["0", "0.5", "10"], "number"),
        ("a", ["63 kg", "70kg", "0", ""], "number"),
        ("a", ["63 kg", "140 lb", "70 kg"], "label"),
        ("a", ["1st", "2nd", "3rd"], "label"),
        ("a", ["02139", "10001", "94105"], "label"),
    ],
)
def test_a_column_is_judged_and_can_be_kept(name, cells, kind):
    text = csv_of(**{name: cells})
    assert kinds(read(text))[name] == kind
    assert (f"--keep {name} brings" in read(text).said) == (kind == "left out")
    assert list(read(text, keep=[name]).features) == [name]


def test_a_row_number_shows_through_rows_without_a_target():
    data = read(csv_of(a=range(200), sold=["" if i % 7 else i % 2 for i in range(200)]))
    assert kinds(data)["a"] == "left out"
    assert "Left out 171 rows with no 'sold'." in data.said


def test_each_guess_names_the_flag_that_overrules_it():
    text = csv_of(zip=["02139", "10001"], weight=["63 kg", "7 kg"], floor=[1, 2], sold="ab")
    data = read(text)
    assert data.features.iloc[0].to_dict() == {"weight": 63, "floor": 1, "zip": "02139"}
    assert "leading zeros; --numeric" in data.said
    assert "with 'kg'; --categorical" in data.said
    data = read(text, numeric=["ZIP"], categorical=["weight", "floor"])
    assert data.features.iloc[0].to_dict() == {"zip": 2139, "weight": "63 kg", "floor": "1"}
    assert kinds(read(text, drop=["Zip"]))["zip"] == "left out"


def test_a_dropped_sign_is_named():
    data = read(csv_of(share=["7%", "50%"], price=["$5", "€6"], sold="ab"))
    assert "numbers with '%'" in data.said
    assert "numbers with '$' and '€'" in data.said


def test_a_word_among_amounts_with_a_unit_names_the_flag_that_saves_the_column():
    text = csv_of(a=[f"{i} kg" for i in range(30)] + ["unknown"])
    assert "line 32 has 'unknown'; --na" in read(text).said
    assert kinds(read(text, na=["unknown"]))["a"] == "number"


def test_labels_that_nearly_agree_are_mentioned():
    data = read(csv_of(a=["Red", "red", "blue"], b=["red", "red.", "blue"]))
    assert "'Red' and 'red', read as 1 label" in data.said
    assert "'red' and 'red.', read as 2 labels" in data.said


def test_only_a_rare_spelling_joins_a_common_one():
    genes = ["AA"] * 70 + ["Aa"] * 25 + ["aa"] * 4 + ["aA"]
    answers = ["Yes"] * 47 + ["YES"] * 3 + ["no"] * 50
    for a, sold in ((genes, answers), (answers, genes)):
        data = read(csv_of(a=a, sold=sold))
        counts = [column.value_counts().tolist() for column in (data.features["a"], data.target)]
        assert counts[:: 1 if a is genes else -1] == [[71, 25, 4], [50, 50]]
    assert read(csv_of(a=genes, sold=answers), keep=["sold"]).target.tolist() == answers


def test_a_common_na_in_the_target_may_be_a_class():
    regions = csv_of(a=np.arange(60) / 2, y=["EU", "APAC", "NA"] * 20)
    assert "--keep y if that is a class, or --na NA" in refusal(regions)
    assert (plan(regions, "--keep y")["rows"], plan(regions, "--na NA")["rows"]) == (60, 40)
    assert "--keep y" in refusal(csv_of(a=np.arange(100) / 2, y=["EU"] * 92 + ["NA"] * 8))
    assert plan(csv_of(a=np.arange(63) / 2, y=["f", "m"] * 30 + ["NA"] * 3))["rows"] == 60
    assert plan(csv_of(a=np.arange(60) / 2, y=[1, 2, "NA"] * 20))["rows"] == 40


@pytest.mark.parametrize(
    ("name", "step", "count", "parts"),
    [
        ("at", "h", 100, ["time", "hour"]),
        ("at", "5h", 2_000, ["time", "day", "hour", "weekday", "month"]),
        ("at", "D", 30, ["time", "weekday"]),
        ("at", "MS", 30, ["time", "month"]),
        ("born", "5D", 300, ["time"]),
    ],
)
def test_dates_give_the_parts_that_a_model_can_learn(name, step, count, parts):
    data = read(csv_of(**{name: pd.date_range("1970-03-01", periods=count, freq=step)}))
    values = {"time": 59, "day": 1, "hour": 0, "weekday": 6, "month": 3}
    numbers = data.features.select_dtypes(float).iloc[0]
    assert numbers.to_dict() == {f"{name} ({part})": values[part] for part in parts}


@pytest.mark.parametrize("cells", [["01", "02"], ["1 star", "2 star"]])
def test_a_target_of_codes_is_an_amount_only_when_asked(cells):
    assert read(csv_of(a=[1, 2], sold=cells)).target.tolist() == cells
    assert read(csv_of(a=[1, 2], sold=cells), task="regression").target.tolist() == [1, 2]


def test_one_cell_of_a_long_column_counts():
    cells = ["1,234", "5,678"] * 3_000
    cells[4_321] = "1,5"
    assert read(csv_of(a=cells)).features["a"][[0, 4_321]].tolist() == [1.234, 1.5]
    cells = [f"{i % 90}.5" for i in range(6_000)]
    cells[4_321] = "4,5"
    with pytest.raises(ValueError, match=r"line 4323"):
        read(csv_of(a=cells))


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a;sold\n1,234;x\n2,500;y\n", {}, "line 2.*--decimal"),
        ("a;b;sold\n1,5;1.5;x\n2,5;2.5;y\n", {}, "use one decimal mark"),
        (STRAY, {}, "line 32 has 'lost'.*--na.*--categorical"),
        (STRAY + "lost,0\n" * 30, {}, "line 32 has 'lost'"),
        ("a,sold\n1,x\nred,y\n", {"numeric": ["a"]}, "line 3 has 'red'"),
        ("a,sold\n1,x\n2,y\n", {"task": "regression"}, "line 2 has 'x'"),
        (STRAY, {"keep": ["b"]}, "Give --keep one of: 'a', 'sold'"),
        (STRAY, {"keep": ["a"], "drop": ["A"]}, "disagree about column 'a'"),
        (STRAY, {"drop": ["sold"]}, "names the target"),
    ],
)
def test_what_is_ambiguous_names_the_fix(content, flags, message):
    with pytest.raises(ValueError, match=message):
        read(content, **flags)


def test_the_flags_settle_it():
    unclear = "a;sold\n1,234;x\n2,500;y\n"
    assert read(unclear, decimal=",").features["a"].tolist() == [1.234, 2.5]
    assert read(unclear, decimal=".").features["a"].tolist() == [1234, 2500]
    assert kinds(read(STRAY, na=["lost"]))["a"] == "number"
