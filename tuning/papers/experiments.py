"""The experiments, in the order in which they are run. docs/reproduction.md describes them."""

from __future__ import annotations

from typing import Any

from optuna_de import DE, DEEDM, EMPADE, IMDE, IMPEDE, JADE, LSHADE, LSRTDE, MIDE, MPEDE, Auto
from tuning.papers import readings
from tuning.papers.peers import MINION_LSHADE, PEERS
from tuning.papers.protocol import Experiment

_VARIANTS = (IMDE, IMPEDE, MIDE, EMPADE, DEEDM, DE, JADE, LSHADE, MPEDE, LSRTDE, Auto)
OURS = {variant.name: variant() for variant in _VARIANTS}
# Two unimodal, four multimodal and four hybrid functions that are cheap to evaluate.
CHEAP_CEC2014 = [1, 3, 4, 9, 11, 15, 17, 18, 20, 21]
# Three hybrid and three composition functions. DE-EDM's paper reports losses on F12 and F16.
HARD_CEC2017 = [12, 14, 16, 22, 24, 26]

# IMDE's paper never stops a run early. It states no budget for Table I, so that has the others'.
_CLASSIC: dict[str, Any] = {"suite": "classic", "max_evals": 50_000, "tolerance": 0}
_TABLES_2_3 = _CLASSIC | {"extra_problems": [readings.SEPARABLE_SCHWEFEL2]}
_TABLE_1 = _CLASSIC | {"functions": ["ackley", "rothyp", "composite1", "shifted_ackley"], "dim": 10}
_DE_EDM: dict[str, Any] = {"suite": "cec2017", "functions": HARD_CEC2017, "dim": 10}


def _k_sweep(variant: type[IMDE]) -> dict[str, IMDE]:
    return {f"k={k}": variant(population_size=100, k=k) for k in range(1, 11)}


_ALL = [
    Experiment(
        "imde_negative",
        methods={"imde": IMDE(), "random CR": readings.IMDEUnsignedGini()},
        runs=30,
        functions=["schwefel26", "styblinski_tang", "trid"],  # all that have negative values
        **_CLASSIC,
    ),
    Experiment(
        "empade_readings",
        "cec2014",
        {
            "empade": EMPADE(),
            "migration to worst": readings.EMPADEMigratingToWorst(),
            "no migration": readings.EMPADEWithoutMigration(),
        },
        runs=5,
        functions=[1, 4, 9, 10, 11, 12, 17, 20],
    ),
    Experiment("imde_k", methods=_k_sweep(IMDE), runs=30, **_TABLE_1),
    Experiment(
        "imde_readings",
        methods={
            "best as base": readings.IMDEFromBest(),
            "50 per settlement": IMDE(population_size=100),
            "25 in all": IMDE(population_size=25),
        },
        runs=5,
        **_TABLES_2_3,
    ),
    Experiment("imde_k_from_best", methods=_k_sweep(readings.IMDEFromBest), runs=10, **_TABLE_1),
    Experiment(
        "imde_twice", methods={"imde": IMDE()}, runs=5, **_TABLES_2_3 | {"max_evals": 100_000}
    ),
    Experiment(
        "imde_classic",
        methods={
            "imde": IMDE(),
            "de": DE(population_size=50),
            "jade": JADE(population_size=50),  # the 2007 version that the paper cites: no archive
            "lshade": LSHADE(),
        },
        runs=30,
        **_TABLES_2_3,
    ),
    Experiment(
        "de_edm_d_i",
        methods={f"d_i={i / 10}": DEEDM(d_i=i / 10) for i in range(12)},
        runs=3,
        max_evals=500_000,
        **_DE_EDM,
    ),
    Experiment("engineering", "engineering", {"mide": MIDE()} | OURS | PEERS, runs=30),
    Experiment(
        "lshade",
        "cec2014",
        {"lshade": LSHADE(), "minionpy": MINION_LSHADE},
        runs=5,
        functions=CHEAP_CEC2014,
    ),
    Experiment(
        "de_edm_long",
        methods={"de-edm": DEEDM(), "jSO": PEERS["jSO"]},
        runs=3,
        max_evals=25_000_000,
        **_DE_EDM,
    ),
    Experiment(
        "cec2014",
        "cec2014",
        {
            "mide": MIDE(),
            "empade": EMPADE(),
            "impede": IMPEDE(),
            "jade": JADE(),
            "jade with archive": JADE(archive=True),
            "mpede": MPEDE(),
            "de:f=0.8:cr=0.2": DE(f=0.8, cr=0.2),  # IMPEDE's baseline
        },
        runs=10,
    ),
    Experiment("cec2017", "cec2017", OURS | {"jade with archive": JADE(archive=True)} | PEERS, 5),
    Experiment(
        "mide_ablation",
        "cec2014",
        {f"strategy={s}": MIDE(strategy=s) for s in (5, 4, 3, 2, 1)},
        runs=10,
        functions=CHEAP_CEC2014,
    ),
    Experiment(
        "empade_ablation",
        "cec2014",
        {f"strategy={s}": EMPADE(strategy=s) for s in (3, 2, 1)},
        runs=10,
        functions=CHEAP_CEC2014,
    ),
]
EXPERIMENTS = {experiment.name: experiment for experiment in _ALL}
