import base64
import pickle
import socket
import traceback
from contextlib import ExitStack

import mlflow.sklearn
import optuna
import pytest
from click.testing import CliRunner
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.datasets import load_iris
from sklearn.dummy import DummyClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from optuna_de import DESearchCV, MLflowTracker, log_study, minimize, tracked_studies
from optuna_de._support.credentials import (
    conceal,
    masked,
    redact,
    unless_secret,
    without_credentials,
)
from optuna_de.cli import main
from optuna_de.search.stored.database import open_database
from tests.helpers import sphere
from tests.tracking.servers import end_program


@pytest.mark.parametrize(
    ("uri", "shown", "bare"),
    [
        ("http://me:pw@h:5000/a", "http://me:***@h:5000/a", "http://h:5000/a"),
        ("http://me:p@w@h", "http://me:***@h", "http://h"),
        ("mysql://me:p@w/#?@h", "mysql://me:***@h", "mysql://me@h"),
        ("https://token@a.example", "https://***@a.example", "https://a.example"),
        ("http://:pw@a.example/u/b@c", "http://***@a.example/u/b@c", "http://a.example/u/b@c"),
        ("http://h/?access_token=a@b&x=1", "http://h/?access_token=***&x=1", "http://h/?x=1"),
        ("mysql://me:12/w@h/db", "mysql://me:***@h/db", "mysql://me@h/db"),
        ("mysql://me@corp:pw@h/db", "mysql://me@corp:***@h/db", "mysql://me@corp@h/db"),
        ("mysql://h/db?a=1&PassWD=p;w", "mysql://h/db?a=1&PassWD=***", "mysql://h/db?a=1"),
        ("mssql:///?odbc_connect=PWD%3Dpw", "mssql:///?odbc_connect=***", "mssql:///"),
    ],
)
def test_credentials_wherever_they_stand(uri, shown, bare):
    assert (masked(uri), without_credentials(uri)) == (shown, bare)
    assert redact(f"Model(storage='{uri}', k=2)") == f"Model(storage='{shown}', k=2)"


@pytest.mark.parametrize(
    "uri",
    ["sqlite:///C:/a@b.db", "https://a.example:80/u/b@c", "abfss://box@a.example/x", "databricks"],
)
def test_a_uri_without_credentials_is_left_alone(uri):
    assert masked(uri) == without_credentials(uri) == redact(uri) == uri


def test_an_at_sign_in_a_path_never_changes_the_host():
    assert (
        without_credentials("http://me:pw@hub:80/user/a@b.example")
        == "http://hub:80/user/a@b.example"
    )


def test_a_value_that_is_a_uri_can_have_any_password():
    assert redact('mysql://me:a "b@h/db') == "mysql://me:***@h/db"


@pytest.mark.parametrize(
    "form",
    [
        "http://me:pa@SECRET@{}",
        "http://{}/?user=me&password=SECRET",
        "postgresql+psycopg2://me:SECRET@{}/db",
        "unknown://me:my SECRET@{}",
    ],
)
def test_a_refusal_shows_no_password(form, impatient, capfd):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = form.format(f"127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(ValueError, match="Cannot use") as caught:
            MLflowTracker(tracking_uri=uri)
    assert "SECRET" not in "".join([*traceback.format_exception(caught.value), *capfd.readouterr()])


@pytest.mark.parametrize("means", ["uri", "password", None])
def test_a_restored_tracker_logs_in_from_the_environment(gateway, means, monkeypatch, capfd):
    login = f"Basic {base64.b64encode(b'me:SECRET').decode()}"
    gateway.before = lambda request: None if request.headers["Authorization"] == login else 401
    uri = gateway.uri.replace("://", "://me:SECRET@")
    saved = pickle.dumps(MLflowTracker(tracking_uri=uri, tags={"source": uri}))
    assert b"SECRET" not in saved

    end_program()
    tracker = pickle.loads(saved)
    if means is None:
        with pytest.warns(RuntimeWarning, match="401"):
            minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])
        return
    variables = {"URI": uri} if means == "uri" else {"USERNAME": "me", "PASSWORD": "SECRET"}
    for name, value in variables.items():
        monkeypatch.setenv(f"MLFLOW_TRACKING_{name}", value)
    minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])
    assert tracker.run_id
    assert "SECRET" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, "abc") for name in ["apiKey", "HF_TOKEN", "llm__client_secret", "db.pwd"]),
        *((name, "abc") for name in ["aws_access_key_id", "api_tokens", "token", "auth"]),
        ("key", "letmein"),
        ("wandb_key", "letmein"),
        ("api_key", 12345678),
        ("token_of_the_hub", "hf_aB3dE5gH7jK9mN"),
        ("openaikey", "sk-proj-4f9a77c2"),
        ("query_key", "0b8f6d1e-93a4"),
    ],
)
def test_a_name_that_says_secret(name, value):
    assert (unless_secret(name, value), unless_secret(name, None)) == ("***", None)
    assert str(value) not in conceal(f"M({name}={value!r})")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_tokens", "auto"),
        ("key_dim", 64),
        ("key_dims", (16, 32)),
        ("key_init", "xavier_uniform"),
        ("key_dtype", "bfloat16"),
        ("token_mixer", "MultiHeadAttention"),
        ("token_dropout", 1.2345678901234e-05),
        ("pad_token", "<|endoftext|>"),
        ("readout_token", "cls"),
        ("sort_key", "length"),
        ("api_key_env", "OPENAI_API_KEY"),
        ("tokenizer", "Qwen2.5-7B-Instruct"),
        ("token_pattern", r"\w+"),
        ("monkey", "a"),
        ("token__norm", "l2"),
    ],
)
def test_a_setting_that_only_sounds_like_a_secret(name, value):
    assert unless_secret(name, value) == value
    assert conceal(f"M({name}={value!r})") == f"M({name}={value!r})"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("M(a=1, api_key='x, \\'y)', b=2)", "M(a=1, api_key='***', b=2)"),
        ("M(password=1234, token=None)", "M(password=***, token=None)"),
        ("M(api_keys=['x', 'y'], token=SecretStr('z'))", "M(api_keys=***, token=***)"),
        ("{'Authorization': 'Bearer x', 'n': 1}", "{'Authorization': '***', 'n': 1}"),
        ('{"secret": [1, 2], "n": 1}', '{"secret": "***", "n": 1}'),
        ("Use trial 3: token=x y, rate=0.1.", "Use trial 3: token=***, rate=0.1."),
    ],
)
def test_secrets_within_a_text(text, shown):
    assert conceal(text) == conceal(shown) == shown


def stored_bytes(store):
    return b"".join(path.read_bytes() for path in store.path.parent.rglob("*") if path.is_file())


def test_a_study_leaves_no_secret_in_its_run(store, drawing):
    def objective(trial):
        trial.set_user_attr("hf_token", "SECRET")
        trial.suggest_categorical("api_key", ["SECRET"])
        return len(trial.suggest_categorical("source", [url]))

    url = "postgresql://me:SECRET@db.example/x"
    study = optuna.create_study(study_name=url)
    study.optimize(objective, 1)
    log_study(study, trial_runs=True, tags={"storage": url, "password": "SECRET"})
    assert b"me:***@db.example" in stored_bytes(store)
    assert b"SECRET" not in stored_bytes(store)
    assert tracked_studies()[0].best_params.keys() == {"source"}


def test_an_estimator_leaves_no_secret_however_long_its_text(store):
    steps = [
        (f"step{i}", FunctionTransformer(inv_kw_args={"api_key": "SECRET" * (7 + i)}))
        for i in range(20)
    ]
    model = Pipeline([*steps, ("last", DummyClassifier())])
    search = DESearchCV(Pipeline([("all", model)]), {"all": [model]}, cv=2, tracker=MLflowTracker())
    search.fit(*load_iris(return_X_y=True))
    assert "'api_key': '***'" in store.only_run().data.params["estimator"]
    assert b"SECRET" not in stored_bytes(store)


class Hosted(TransformerMixin, BaseEstimator):
    def __init__(self, api_key=None, options=None, key="column_2"):
        self.api_key, self.options, self.key = api_key, options, key

    def fit(self, X, y):
        self.header_ = {"login": f"Bearer {self.api_key}"}
        self.password_ = "SECRET"  # as if from the environment
        return self

    def transform(self, X):
        return X[:, [int(self.key[-1])]]


def test_a_logged_model_loses_its_secrets_and_nothing_else(store):
    options = {"api_tokens": ["SECRET"], "cache": "redis://me:SECRET@db.example/0"}
    model = make_pipeline(Hosted("LONG-SECRET", options), DummyClassifier())
    tracker = MLflowTracker(log_model=True)
    search = DESearchCV(model, {"dummyclassifier__strategy": ["prior"]}, cv=2, tracker=tracker)
    with pytest.warns(UserWarning, match="secret in its api_key"):
        search.fit(*load_iris(return_X_y=True))
    mlflow.set_tracking_uri(store.uri)
    loaded = mlflow.sklearn.load_model(tracker.model_uri)[0]
    assert b"SECRET" not in pickle.dumps(loaded) + stored_bytes(store)
    assert (loaded.key, loaded.options["cache"]) == ("column_2", "redis://me:***@db.example/0")
    own = search.best_estimator_[0]
    assert (own.options, own.header_) == (options, {"login": "Bearer LONG-SECRET"})


def test_a_storage_that_cannot_be_opened_shows_no_password():
    with pytest.raises(ValueError, match="Cannot open storage") as caught:
        ExitStack().enter_context(open_database("postgresql://me:SECRET"))  # read as a port
    assert "SECRET" not in str(caught.value)


def test_the_ui_refuses_a_database_that_is_down_and_shows_no_password(impatient):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    uri = f"postgresql+psycopg2://me:SECRET@127.0.0.1:{port}/x"
    result = CliRunner().invoke(main, f"ui --port {port} --tracking-uri {uri}")
    assert "Cannot use the MLflow store" in result.output
    assert "SECRET" not in result.output
