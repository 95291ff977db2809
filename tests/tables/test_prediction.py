import csv
import io
import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import skops.io

from optuna_de.search.models import MODELS, TASKS
from tests.tables.reading import csv_of, invoke, save, task_of

RENTS = [1000 + 197 * (i * 7 % 40) for i in range(40)]
CLASSES = ["high" if rent > 4900 else "low" for rent in RENTS]
GERMAN = "rent;mark;sold\n" + "".join(
    f"{rent / 1000:.3f};{i % 3},5;{CLASSES[i]}\n" for i, rent in enumerate(RENTS)
)


def model_of(content, target="sold", model="logistic", **flags):
    params = {"C": 100} if model == "logistic" else {}
    return task_of(content, target, model, folds=2, **flags).fit(params)[0]


def predict(model, content, flags="", exit_code=0):
    """Saving and loading a model take long, and have their own tests."""
    with patch("optuna_de.tracking.loading.load_model", return_value=model):
        return invoke(f"predict model {save(content, 'new.csv')} {flags}", exit_code)


def rows_of(result):
    return list(csv.DictReader(io.StringIO(result.stdout_bytes.decode(), newline="")))


def answers(*arguments):
    return [row["prediction"] for row in rows_of(predict(*arguments))]


def refusal(*arguments):
    return predict(*arguments, exit_code=1).stderr


@pytest.mark.parametrize(
    "cells",
    [("None", ""), ("02139", "10001"), ("5 kg", "90 kg"), ("1,5", "1.200"), ("да", "нет")],
)
def test_the_training_file_is_read_as_in_training(cells):
    content = csv_of(a=[cells[label == "low"] for label in CLASSES], sold=CLASSES).encode("cp1251")
    assert answers(model_of(content, encoding="cp1251"), content) == CLASSES


def test_a_new_file_may_be_saved_another_way():
    model = model_of(GERMAN)
    for content in (
        "rent;mark\n1.100;1\n8.000;2\n",
        "MARK,note,Rent\n1.5,x,1100.0\n2.5,y,8000.0\n",
        "Rents\n\nrent\tmark\tsold\n1100\t1,5\t\n8000\t\t\n",
    ):
        assert answers(model, content) == ["low", "high"]
    assert "as in the training file; --decimal" in predict(model, "rent;mark\n1.100;1\n").stderr
    assert "'mark' has no number in 1 row (line 5" in predict(model, content).stderr


def test_a_model_of_one_column_needs_no_separator():
    model = model_of(GERMAN, drop=["mark"], decimal=",")
    assert answers(model, "rent\n1100,5\n8000,5\n") == ["low", "high"]
    assert answers(model, ",rent\n0,1100\n1,8000\n") == ["low", "high"]  # as pandas saves it


def test_a_cell_that_is_no_number_is_named():
    model = model_of(GERMAN)
    assert re.search(
        r"'mark' must hold numbers.*line 3 has 'good'",
        refusal(model, "rent;mark\n1100;1\n8000;good\n"),
    )
    assert answers(model, "rent;mark\n8000;good\n", "--na Good") == ["high"]
    with pytest.raises(ValueError, match=r"'rent'.*index 7 has 'cheap'"):
        model.predict(pd.DataFrame({"rent": [1.5, "cheap"], "mark": 1}, index=[3, 7]))
    assert "no column 'mark'" in refusal(model, "rent;size\n1;2\n")


def test_percentages_and_fractions_do_not_stand_in_for_each_other():
    shares = [(rent - 900) // 400 + 2 for rent in RENTS]
    model = model_of(csv_of(rate=[f"{share}%" for share in shares], sold=CLASSES))
    assert answers(model, "rate\n18%\n0.5%\n19\n0\n") == ["high", "low", "high", "low"]
    assert re.search(r"line 3 has '0\.18'", refusal(model, "rate\n2%\n0.18\n"))
    with pytest.raises(ValueError, match="percentages"):
        model.predict(pd.DataFrame({"rate": [0.18]}))
    assert "line 2 has '18%'" in refusal(
        model_of(csv_of(rate=np.divide(shares, 100), sold=CLASSES)), "rate\n18%\n"
    )


def test_spellings_that_were_apart_in_training_stay_apart():
    model = model_of(csv_of(gene=["AA", "Aa", "aa", "AA"] * 10, sold="xyzx" * 10))
    assert answers(model, "gene\naa\nAa\naA\n") == ["z", "y", "x"]


def test_new_dates_are_read_as_in_training_unless_they_show_otherwise():
    days = pd.date_range("2024-01-01", periods=70)

    def trained(spelling):
        return model_of(csv_of(day=days.strftime(spelling), sold=days.day_of_week > 4))

    assert answers(trained("%d/%m/%Y"), "day\n06/04/2024\n04/06/2024\n") == ["True", "False"]
    assert answers(trained("%m/%d/%Y"), "day\n06/04/2024\n04/06/2024\n") == ["False", "True"]
    assert answers(trained("%m/%d/%Y"), "day\n06/04/2024\n16/04/2024\n") == ["True", "False"]
    model = trained("%Y-%m-%d")
    assert model.predict(pd.DataFrame({"day": [days[5], pd.NaT]}))[0] == "True"
    assert "no date in 1 row" in predict(model, "day,x\n,1\n").stderr
    assert "with the day or with the month" in refusal(model, "day\n06/04/2024\n")


def test_a_model_of_a_later_release_is_refused():
    reader = model_of(GERMAN)[0]
    with pytest.raises(ValueError, match="upgrade"):
        reader.__setstate__(reader.__getstate__() | {"version": 99})


def test_a_frame_may_mix_floats_and_text():
    rows = pd.DataFrame({"rent": [1.113, "1.113", None], "mark": [True, False, True]})
    found = model_of(GERMAN)[0].transform(rows)
    np.testing.assert_array_equal(found, [[1.113, 1], [1113, 0], [np.nan, 1]])


def test_codes_that_have_lost_their_zeros_are_known_and_new_labels_are_reported():
    model = model_of(csv_of(zip=["02139", "10001"] * 10, sold="ab" * 10))
    assert model.predict(pd.DataFrame({"zip": [2139.0, 10001.0]})).tolist() == ["a", "b"]
    notes = predict(model, "zip,x\n2139,1\n99999,1\n").stderr
    assert "unseen in training in 1 row (line 3 has '99999')" in notes


def test_columns_without_names_keep_their_places():
    content = "".join(
        f"{label},{rent},{rent % 3}\n" for label, rent in zip(CLASSES, RENTS, strict=True)
    )
    model = model_of(content, "1", header=False)
    assert answers(model, content) == CLASSES
    assert answers(model, "1100,1\n8000,2\n") == ["low", "high"]
    assert "has 4 columns and no header" in refusal(model, "1,2,3,4\n")


def test_a_frame_or_an_array_without_names_keeps_its_places():
    content = "".join(f"{rent},{rent % 3},{int(rent > 4900)}\n" for rent in RENTS)
    model = model_of(content, "3", header=False)
    rows = pd.read_csv(io.StringIO(content), header=None)
    for given in (rows, rows[[0, 1]].to_numpy(), rows.set_axis([1, 2, 3], axis=1)):
        assert model.predict(given).tolist() == rows[2].tolist()


def test_probabilities_and_a_column_that_is_already_called_prediction():
    content = "rent;mark;prediction\n8000;1;mine\n"
    (row,) = rows_of(predict(model_of(GERMAN), content, "--probabilities"))
    assert (row["prediction.1"], row["prediction"]) == ("mine", "high")
    high, low = float(row["probability_high"]), float(row["probability_low"])
    assert high == pytest.approx(1 - low) == pytest.approx(1, abs=0.01)
    assert "no probabilities" in refusal(model_of(GERMAN, model="svm"), GERMAN, "--probabilities")


def test_a_formula_stays_text_and_a_number_a_number():
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "=1\n2", "-A1", "+a|b!c"]
    plain = ["-5", "-1.234,5", "+1e-3", "-$5", "-", "+ve", "+/-", "-5 kg", "a=b", 'a,"b"', "a\r=b"]
    table = pd.DataFrame({"=name": formulas + plain, "rent": 1, "mark": 1}).to_parquet()
    written = [row["'=name"] for row in rows_of(predict(model_of(GERMAN), table))]
    assert written == [f"'{cell}" for cell in formulas] + plain


def test_a_failure_leaves_an_earlier_output_whole():
    model = model_of(GERMAN)
    Path("out").mkdir()
    Path("out/rows.csv").write_text("earlier")
    with patch("pandas.DataFrame.to_csv", side_effect=OSError("No space left on device")):
        assert "No space" in refusal(model, GERMAN, "--output out/rows.csv")
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {
        "rows.csv": "earlier"
    }
    predict(model, GERMAN, "--output out/rows.csv")
    assert pd.read_csv("out/rows.csv").prediction.tolist() == answers(model, GERMAN)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("task", TASKS)
def test_every_model_that_tune_saves_is_trusted(model, task):
    table = csv_of(a=RENTS, b="xy" * 20, sold=[0, 0, 0, 0, 1] * 8)
    few = {"forest": {"n_estimators": 1}, "boosting": {"max_iter": 1}, "mlp": {"max_iter": 1}}
    fitted = task_of(table, "sold", model, folds=2, task=task).fit(few.get(model, {}))[0]
    Path("MLmodel").write_text("flavors: {sklearn: {}}")
    skops.io.dump(fitted, "model.skops")
    assert len(rows_of(invoke("predict . t.csv"))) == len(RENTS)
