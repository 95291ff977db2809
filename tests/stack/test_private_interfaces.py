"""What we use of other libraries beyond their promises. A failure names the file to mend."""

import inspect
import threading
from concurrent.futures import thread
from multiprocessing.pool import ThreadPool
from pathlib import Path
from pkgutil import resolve_name

import optuna
import pytest
from joblib.externals.loky import ProcessPoolExecutor
from mlflow import MlflowClient
from mlflow.utils import rest_utils
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV
from sklearn.model_selection._validation import _fit_and_score
from sklearn.svm import SVC

import optuna_de

pytestmark = pytest.mark.quick

# Each name, with the arguments that we pass by keyword.
NAMES = {
    "search/search_cv.py": [
        "sklearn.base:_fit_context prefer_skip_nested_validation",
        "sklearn.metrics._scorer:_MultimetricScorer",
        "sklearn.model_selection._search:BaseSearchCV._check_refit_for_multimetric",
        "sklearn.model_selection._search:BaseSearchCV._parameter_constraints",
        "sklearn.model_selection._search:BaseSearchCV._select_best_index",
        "sklearn.utils._param_validation:Interval closed",
    ],
    "search/fits.py": [
        "sklearn.model_selection._search:BaseSearchCV._get_routed_params_for_fit",
        "sklearn.model_selection._search:BaseSearchCV._get_scorers",
        "sklearn.model_selection._validation:_fit_and_score scorer train test parameters "
        "fit_params score_params return_train_score return_times error_score verbose "
        "split_progress candidate_progress",
        "sklearn.utils.validation:_check_method_params params",
    ],
    "search/results.py": [
        "sklearn.model_selection._search:BaseSearchCV._format_results",
        "sklearn.model_selection._validation:_warn_or_raise_about_fit_failures",
    ],
    "search/sklearn_versions.py": ["joblib:Parallel._wait_retrieval"],
    "tracking/models.py": ["sklearn.utils:_safe_indexing"],
    "tracking/delivery/_mlflow.py": [
        "mlflow.sklearn:SUPPORTED_SERIALIZATION_FORMATS",
        "mlflow.environment_variables:MLFLOW_HTTP_REQUEST_MAX_RETRIES.get",
        "mlflow.store.db.utils:_logger",
        "mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore",
        "mlflow.store.tracking.abstract_store:AbstractStore.update_run_info run_id run_status "
        "end_time run_name",
        "mlflow.store.artifact.artifact_repo:ArtifactRepository._download_file",
        "mlflow.store.artifact.http_artifact_repo:HttpArtifactRepository",
        "mlflow.store.artifact.mlflow_artifacts_repo:MlflowArtifactsRepository.resolve_uri",
        "mlflow.tracking.context.registry:resolve_tags",
        "mlflow.tracking.default_experiment.registry:get_experiment_id",
        "mlflow.utils.credentials:get_default_host_creds",
        "mlflow.utils.rest_utils:http_request max_retries timeout",
    ],
    "tracking/links.py": [
        "mlflow.utils.databricks_utils:get_databricks_host_creds",
        "mlflow.utils.databricks_utils:get_workspace_url",
    ],
    "tracking/sklearn_autolog.py": [
        "mlflow.sklearn:_SklearnTrainingSession allow_children",
        "mlflow.utils.autologging_utils:_AUTOLOGGING_GLOBALLY_DISABLED",
        "mlflow.utils.autologging_utils:autologging_is_disabled",
        "mlflow.utils.autologging_utils:get_autologging_config",
    ],
    "tracking/delivery/store.py": ["mlflow.store.db.db_types:DATABASE_ENGINES"],
    "tracking/runs/lifetime.py": [
        "multiprocessing.util:Finalize",
        "optuna.study._optimize:_optimize_sequential progress_bar",
        "threading:_register_atexit",
    ],
    "tracking/content/text.py": ["sklearn.base:BaseEstimator.__repr__ N_CHAR_MAX"],
}


@pytest.mark.parametrize(("file", "use"), [(f, use) for f, uses in NAMES.items() for use in uses])
def test_a_name_and_its_arguments(file, use):
    name, *arguments = use.split()
    assert (Path(optuna_de.__file__).parent / file).exists(), "List the name under its new file."
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(f"{name} has moved: mend optuna_de/{file}.")
    gone = set(arguments) - set(inspect.signature(found).parameters if arguments else ())
    assert not gone, f"{name} has other arguments: mend optuna_de/{file}."


def test_optunas_storage_ids_and_system_attributes():
    mend = "mend optuna_de/study/optuna_api.py"
    study = optuna.create_study()
    study.enqueue_trial({"x": 1})
    trial = study.ask()
    assert hasattr(study, "_storage"), mend
    assert hasattr(trial, "_trial_id"), mend
    assert study.trials[0].system_attrs.get("fixed_params") == {"x": 1}, mend


def test_the_study_behind_hyperbands_view():
    seen = []

    class Spy(optuna.samplers.RandomSampler):
        def sample_independent(self, study, *args):
            seen.append(getattr(study, "_study", study))
            return 0.0

    study = optuna.create_study(sampler=Spy(), pruner=optuna.pruners.HyperbandPruner())
    study.ask().suggest_float("x", 0, 1)
    assert seen == [study], "mend optuna_de/study/optuna_api.py"


def test_the_insides_of_scorers():
    several = check_scoring(SVC(), ["accuracy", "f1"])
    assert hasattr(several, "_scorers"), "mend optuna_de/search/search_cv.py"
    inside = vars(check_scoring(SVC(), "accuracy")).keys()
    assert inside >= {"_score_func", "_sign", "_kwargs"}, "mend optuna_de/legacy/digests.py"


def test_the_insides_of_scikit_learns_callbacks():
    mend = "mend optuna_de/search/sklearn_versions.py"
    callback = pytest.importorskip("sklearn.callback").ProgressBar
    search = GridSearchCV(SVC(), {}).set_callbacks(callback.__new__(callback))
    assert getattr(search, "_skl_callbacks", None), mend
    assert hasattr(search, "_init_callback_context"), mend
    assert "max_subtasks" in inspect.signature(search._init_callback_context).parameters, mend
    assert inspect.signature(_fit_and_score).parameters.keys() >= {"caller", "callback_ctx"}, mend


def test_mlflow_holds_a_refusal_in_the_variable_that_we_read():
    names = rest_utils.verify_rest_response.__code__.co_varnames
    assert "response" in names, "mend optuna_de/tracking/delivery/failures.py"


def test_the_insides_of_pools():
    with ProcessPoolExecutor(1) as loky, ThreadPool(1) as pool:
        assert hasattr(loky, "_work_ids"), "mend optuna_de/_support/executors.py"
        assert vars(loky).get("_max_workers") == 1, "mend optuna_de/_support/executors.py"
        assert vars(pool).get("_processes") == 1, "mend optuna_de/_support/executors.py"


def test_the_insides_of_dasks_executor(request):
    pytest.importorskip("distributed")
    executor = request.getfixturevalue("dask_client").get_executor()
    assert vars(executor).keys() >= {"_client", "_kwargs"}, "mend optuna_de/_support/executors.py"


def test_thread_pools_close_from_the_hook_that_we_use():
    hook = threading._register_atexit.__name__
    assert hook in inspect.getsource(thread), "mend optuna_de/tracking/runs/lifetime.py"


def test_the_store_behind_mlflows_client(store):
    client = vars(MlflowClient(store.uri)).get("_tracking_client")
    assert hasattr(client, "store"), "mend optuna_de/tracking/delivery/_mlflow.py"


def test_the_recorded_trainings_of_an_hpo_table():
    mend = "mend optuna_de/problems/hpo_suite.py"
    table = pytest.importorskip("hpo_benchmarks").NASBench201("cifar10")
    assert hasattr(table, "_dataset"), mend
    (metric,) = table.directions
    trainings = table._dataset.get("0" * len(table.search_space), {}).get(metric, ())
    assert len(trainings) > 1, mend
