import io
import json
from fractions import Fraction
from pathlib import Path

import pandas as pd
import pytest
import sklearn
import skops.io
from sklearn.svm import SVC

from optuna_de.tracking.files import write_files
from optuna_de.tracking.loading import load_model
from optuna_de.tracking.models import model_files
from tests.tables.reading import csv_of, invoke, save

TABLE = csv_of(id=range(40), garage=["None", ""] * 20, sold=["no", "=yes"] * 20)


def test_a_dry_run_shows_the_columns_and_stores_nothing():
    command = f"tune {save(TABLE)} --target sold --dry-run --storage tune.db"
    assert "id      left out  it is an identifier" in invoke(command).stdout
    plan = json.loads(invoke(f"{command} --json --keep id").stdout)
    assert plan["columns"] == {"id": "number", "garage": "label", "sold": "target"}
    assert "'garage' alone predicts" in plan["warnings"][0]
    assert "would be refused. No column is left" in invoke(f"{command} --drop garage").stderr
    assert [path.name for path in Path().iterdir()] == ["t.csv"]


def test_predict_with_what_tune_printed(store):
    tuned = invoke(
        f"tune {save(TABLE)} --target sold --model logistic --trials 3 --json --keep garage"
    )
    outcome = json.loads(tuned.stdout)
    assert (outcome["test_score"], outcome["baseline_test_score"]) == (1, 0.5)
    assert "Warning: Column 'garage'" in tuned.stderr
    result = invoke(f"predict {outcome['model_uri']} t.csv")
    printed = result.stdout
    assert "Downloading" not in result.stderr
    assert printed.splitlines()[:3] == [
        "id,garage,sold,prediction",
        "0,None,no,no",
        "1,,'=yes,'=yes",
    ]

    store.client.create_registered_model("houses")
    store.client.create_model_version("houses", outcome["model_uri"], outcome["run_id"])
    assert invoke("predict models:/houses/1 t.csv").stdout == printed
    assert not Path("mlflow.db").exists()

    folder = store.artifact(store.only_run(), "model")
    invoke(f"predict {folder} t.csv --output out/rows.csv")
    assert pd.read_csv("out/rows.csv").equals(pd.read_csv(io.StringIO(printed)))
    Path("rows.parquet").touch()
    Path("rows.parquet").chmod(0o640)
    invoke(f"predict {folder} t.csv --output rows.parquet --probabilities")
    assert Path("rows.parquet").stat().st_mode & 0o777 == 0o640
    assert (pd.read_parquet("rows.parquet")["probability_no"] > 0.5).tolist() == [True, False] * 20
    assert "Cannot fetch" in invoke("predict runs:/0123/model t.csv", exit_code=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("t.csv t.csv", "not a model's folder"),
        ("runs:/0123/model t.csv", "There is no store"),
        (". t.csv", "There is no model there"),
        ("pickled t.csv", "not in the skops format"),
        ("foreign t.csv", "does not save (fractions.Fraction)"),
        ("other t.csv", "not saved by `optuna-de tune`"),
        ("other t.csv --output t.csv", "would overwrite"),
        ("other t.csv --output t.xlsx", "cannot be .xlsx"),
    ],
)
def test_a_refusal_is_one_line(arguments, message):
    save(TABLE)
    for name in ("pickled", "foreign", "other"):
        Path(name).mkdir()
        Path(name, "MLmodel").write_text(
            "flavors: {sklearn: {skops_trusted_types: [fractions.Fraction]}}"
        )
    skops.io.dump(Fraction(1, 2), "foreign/model.skops")
    skops.io.dump([1], "other/model.skops")
    (line,) = invoke(f"predict {arguments}", exit_code=1).stderr.splitlines()
    assert message in line


@pytest.mark.quick
def test_a_model_of_another_scikit_learn_says_which_to_install():
    write_files(model_files(SVC(C=3)), Path())
    described = Path("model/MLmodel")
    described.write_text(described.read_text().replace(sklearn.__version__, "1.5.2"))
    advice = f"and this is {sklearn.__version__}: run `pip install scikit-learn==1.5.2`"
    with pytest.warns(UserWarning, match=f"may be wrong.*{advice}"):
        assert load_model("model", None, ()).C == 3
    skops.io.dump(Fraction(1, 2), "model/model.skops")
    with pytest.raises(ValueError, match=advice):
        load_model("model", None, ())
