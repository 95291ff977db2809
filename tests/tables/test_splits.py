"""How `optuna-de tune` splits a table, and when it stops."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.tables.reading import dry_run, invoke, plan, refusal, task_of

ROWS = 240
RANDOM = np.random.default_rng(0)
MIXED = RANDOM.permutation(ROWS)
DAYS = pd.date_range("2022-01-01", periods=ROWS)
BASE = pd.DataFrame(RANDOM.normal(size=(ROWS, 4)).round(3), columns=["a", "b", "c", "y"])
VISITS = np.arange(ROWS) // 6
# Each row is a measurement of one of 40 subjects.
ALIKE = (BASE.iloc[VISITS].reset_index(drop=True) + BASE / 20).round(3)
FEW_ALIKE = (BASE.iloc[VISITS // 4].reset_index(drop=True) + BASE / 5).round(3)  # of 10
NAMES = np.array([f"k{code}" for code in VISITS])
PANEL = ALIKE.assign(land=NAMES, year=[*range(2015, 2021)] * 40)
BORN = pd.Timestamp("1950") + pd.to_timedelta(MIXED * 71, "D")


def first(table, **columns):
    return pd.concat([pd.DataFrame(columns), table], axis=1)


def filled(values, share):
    return pd.Series(values).where(share * ROWS > MIXED)


SPLITS = {
    "nothing": (BASE, "shuffle", None),
    "dates": (BASE.assign(day=DAYS[MIXED]), "time", "day"),
    "dates with a few gaps": (BASE.assign(day=filled(DAYS, 0.95)), "time", "day"),
    "five dates": (BASE.assign(day=DAYS[MIXED % 5]), "time", "day"),
    "two dates": (BASE.assign(day=DAYS[MIXED % 2]), "shuffle", None),
    "dates as numbers": (BASE.assign(d=DAYS.strftime("%Y%m%d")), "time", "d"),
    "Unix times": (BASE.assign(created_at=1.7e9 + MIXED * 4e3), "time", "created_at"),
    "a spreadsheet's day numbers": (BASE.assign(Date=45_000 + MIXED), "time", "Date"),
    "sales to date": (BASE.assign(sales_to_date=45_000 + MIXED * 7), "shuffle", None),
    "durations": (BASE.assign(time=MIXED * 0.5), "shuffle", None),
    "years and months": (BASE.assign(year=2015 + MIXED % 6, month=MIXED % 11), "time", "year"),
    "large amounts": (BASE.assign(bytes=1.7e9 + MIXED * 4e3), "shuffle", None),
    "days since a date": (BASE.assign(days_to_date=MIXED % 90), "shuffle", None),
    "versions": (BASE.assign(app=[f"{i % 9}.0.{10 + i % 7}" for i in MIXED]), "shuffle", None),
    "birth dates": (BASE.assign(DateOfBirth=BORN), "shuffle", None),
    "birth dates as numbers": (BASE.assign(birth_date=BORN.strftime("%Y%m%d")), "shuffle", None),
    "birth dates and visits": (BASE.assign(dob=BORN, seen=DAYS), "time", "seen"),
    "the date of a rare event": (BASE.assign(closed=filled(DAYS, 0.2)), "shuffle", None),
    "that beside another": (BASE.assign(day=DAYS, closed=filled(DAYS, 0.7)), "time", "day"),
    "years of building": (BASE.assign(year=1990 + MIXED % 30, k=VISITS % 7), "shuffle", None),
    "a clock": (BASE.assign(Time=np.arange(ROWS) // 2 * 0.5), "time", "Time"),
    "a yearly series": (BASE.assign(Year=2020 - np.arange(ROWS)), "time", "Year"),
    "sorted years": (BASE.assign(year=2001 + VISITS // 8), "time", "year"),
    "a yearly panel": (PANEL, "time", "year"),
    "that in no order": (PANEL.iloc[MIXED], "time", "year"),
    "months as numbers": (BASE.assign(yyyymm=DAYS[MIXED].strftime("%Y%m")), "time", "yyyymm"),
    "padded months": (BASE.assign(year=DAYS.year, month=DAYS.strftime("%m")), "time", "year"),
    "days of the month": (BASE.assign(day=DAYS.day), "shuffle", None),
    "a daily panel": (ALIKE.assign(store_id=VISITS, day=DAYS[:6].tolist() * 40), "time", "day"),
    "patients as text": (BASE.assign(patient=NAMES), "group", "patient"),
    "patients as numbers": (BASE.assign(PatientID=VISITS + 900), "group", "PatientID"),
    "subjects under any name": (ALIKE.assign(Proband=NAMES), "group", "Proband"),
    "their age is no group": (ALIKE.assign(age=VISITS * 7 % 36, who=NAMES), "group", "who"),
    "nor beside numbers": (ALIKE.assign(age=VISITS * 7 % 36, who=MIXED[VISITS]), "group", "who"),
    "nor is their income": (ALIKE.assign(pay=MIXED[VISITS] * 310, who=VISITS), "group", "who"),
    "many numbers with few rows": (
        BASE.assign(k=np.repeat(MIXED[:120], 2), y=np.repeat(BASE.y[:120].values, 2)),
        "group",
        "k",
    ),
    "their clocks": (ALIKE.assign(chick=NAMES, time=np.arange(ROWS) % 6), "group", "chick"),
    "their days": (BASE.assign(pid=VISITS, day=np.arange(ROWS) % 6), "group", "pid"),
    "six subjects": (BASE.assign(subject_id=VISITS % 6), "group", "subject_id"),
    "patients on three dates": (BASE.assign(pid=VISITS, day=DAYS[MIXED % 3]), "group", "pid"),
    "pairs of rows": (BASE.assign(user=[f"u{i // 2}" for i in MIXED]), "group", "user"),
    "orders of customers": (
        BASE.assign(order_id=np.arange(ROWS) // 2, customer_no=VISITS),
        "group",
        "customer_no",
    ),
    "customers and guests": (BASE.assign(customer_id=filled(VISITS, 0.6)), "group", "customer_id"),
    "keys of short lists": (BASE.assign(job_id=MIXED % 15, grade_id=VISITS % 12), "shuffle", None),
    "the months of one year": (BASE.assign(year=DAYS.year, month=DAYS.month), "time", "year"),
    "quarters": (BASE.assign(p=[f"Q{i % 4 + 1} {2001 + i % 7}" for i in MIXED]), "time", "p"),
    "an identifier of rows": (BASE.assign(user_id=MIXED), "shuffle", None),
    "towns that matter": (BASE.assign(town=NAMES, y=BASE.y + VISITS / 4), "shuffle", None),
    "a telling amount": (
        first(BASE.assign(y=MIXED // 2 + BASE.y * 12), area=MIXED // 2),
        "shuffle",
        None,
    ),
    "dates beside their year": (
        BASE.assign(day=BORN, year=BORN.year, month=BORN.month),
        "time",
        "day",
    ),
    "ten towns": (BASE.assign(town=VISITS % 10, y=BASE.y + VISITS % 10), "shuffle", None),
    "five shops": (BASE.assign(store_id=VISITS % 5), "shuffle", None),
    "school subjects": (BASE.assign(subject=list("abcdefuvwxyz") * 20), "shuffle", None),
    "a key of categories": (BASE.assign(category_id=VISITS), "shuffle", None),
    "numbers that recur": (BASE.assign(uv_index=MIXED % 12, paid=VISITS), "shuffle", None),
    "copies": (pd.concat([BASE] * 3), "copies", None),
    "copies with names": (
        pd.concat([BASE.assign(k=[f"k{i % 120}" for i in MIXED])] * 2),
        "copies",
        None,
    ),
    "renumbered copies": (pd.concat([BASE] * 2).assign(id=range(2 * ROWS)), "copies", None),
    "copies of coarse rows": (
        pd.concat([pd.DataFrame(RANDOM.integers(2, size=(ROWS, 9))).assign(y=BASE.y)] * 3),
        "copies",
        None,
    ),
    "rows that agree by chance": ((BASE * 2).round().assign(y=BASE.y), "shuffle", None),
    "a small dated table": (BASE.assign(day=DAYS)[:14], "time", "day"),
}


@pytest.mark.parametrize("case", SPLITS)
def test_the_split_follows_the_table(case):
    table, *expected = SPLITS[case]
    found = plan(table)
    assert [found["split"], found["split_by"], found["warnings"]] == [*expected, []]
    assert plan(table, "--shuffle")["split"] == "shuffle"


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (BASE.assign(ordered=DAYS, sent=DAYS[MIXED]), ["--time ordered", "--time sent"]),
        (BASE.assign(reviewed=filled(DAYS, 0.7)), ["--time reviewed"]),
        (BASE.assign(user_id=VISITS, item_id=MIXED % 30), ["--group user_id", "--group item_id"]),
        (BASE.assign(day=DAYS[MIXED % 3], y=BASE.y + MIXED % 3 * 2), ["--group day"]),
        (BASE.assign(week=np.arange(ROWS) % 80, y=BASE.y.cumsum()), ["--time week"]),
        (FEW_ALIKE.assign(Proband=NAMES[VISITS // 4 * 6]), ["--group Proband"]),
        (FEW_ALIKE.assign(horse=MIXED[VISITS // 4]), ["--group horse"]),
        (BASE.assign(week=DAYS.strftime("%G-W%V")), []),
        (BASE.assign(when=DAYS.strftime("%b-%y")), []),
        (BASE.assign(jour=DAYS.strftime("%d janvier %Y")), []),
        (BASE.assign(sent=DAYS.strftime("%a %b %d %H:%M:%S +0000 %Y")), []),
        (BASE.assign(day=DAYS, y=np.arange(ROWS) > 200), []),
    ],
)
def test_an_open_choice_stops_the_command_and_names_the_flags(table, flags):
    message = refusal(table)
    for flag in [*flags, "--shuffle"]:
        assert flag in message
        assert plan(table, flag)["split"] == flag.split()[0].removeprefix("--")


def test_dropping_a_column_settles_a_choice_but_unties_no_rows():
    assert plan(BASE.assign(one=DAYS, two=DAYS), "--drop one")["split_by"] == "two"
    assert plan(BASE.assign(day=DAYS), "--drop day")["split_by"] == "day"
    assert plan(ALIKE.assign(who=NAMES), "--drop who")["split_by"] == "who"
    assert (
        plan(BASE.assign(y=MIXED // 2, log=np.log1p(MIXED // 2)), "--drop log")["split_by"] is None
    )


def test_an_identifier_is_a_feature_only_if_new_rows_share_it_or_it_is_kept():
    table = ALIKE.assign(store_id=NAMES)
    assert plan(table)["columns"]["store_id"] == "left out"
    assert plan(table, "--keep store_id")["columns"]["store_id"] == "label"
    assert plan(table.assign(day=DAYS[MIXED]))["columns"]["store_id"] == "label"


def test_a_number_that_is_found_to_be_the_time_stays_a_feature():
    assert plan(PANEL)["columns"]["year"] == "number"
    assert plan(PANEL, "--time year")["columns"]["year"] == "left out"


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_unix_times_are_read_in_any_unit(unit):
    table = BASE.assign(created_utc=(1_704_067_200 + MIXED * 86_400) * unit)
    assert "from 2024-07-11 to 2024-08-27" in dry_run(table).stderr


SPREAD = pd.date_range("1999-11-03 09:00", periods=ROWS, freq="1111h")


@pytest.mark.quick
@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y", "%d/%m/%Y"),
        *("%m/%d/%Y", "%m/%d/%y %I:%M %p", "%d-%m-%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"),
        *("%Y-%m", "%m/%Y", "%m.%Y", "%b %Y", "%Y%m%d", "%A, %B %d, %Y", "%d%b%Y"),
        "%Y%m%d%H%M%S",
    ],
)
def test_dates_are_put_in_order_however_they_are_written(spelling):
    task = task_of(BASE.assign(when=SPREAD[MIXED].strftime(spelling)))
    assert sorted(MIXED[task.split.test]) == list(range(192, ROWS))


def test_a_year_and_its_month_order_the_rows_together():
    split = task_of(BASE.assign(year=2020 + MIXED // 120, month=MIXED // 10 % 12 + 1)).split
    assert sorted(MIXED[split.test]) == list(range(190, ROWS))


def test_the_files_order_tells_day_from_month_or_else_the_user_must():
    months = pd.date_range("2004", periods=ROWS, freq="MS")
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        assert "2023-12-01" in dry_run(BASE.assign(when=months.strftime(spelling))).stderr
    unsorted = [f"{i % 12 + 1}/{i // 20 + 1}/2020" for i in MIXED]
    assert "with the day or with the month" in refusal(BASE.assign(when=unsorted))


@pytest.mark.parametrize(
    ("when", "flags", "message"),
    [
        ([*DAYS.strftime("%Y-%m-%d")[1:], "May"], "", "line 241 has 'May'"),
        ([*DAYS.strftime("%Y-%m-%d")[1:], "2020-13-01"], "", "has '2020-13-01'"),
        (["early", "late"] * 120, "--time when", "dates such as"),
        ("", "--time when", "too few"),
        (MIXED, "--time day", "Give --time one of"),
        (MIXED, "--group y", "names the target"),
        (MIXED % 2, "--group when", "too few"),
    ],
)
def test_a_column_that_cannot_split_the_rows_is_refused(when, flags, message):
    assert message in refusal(BASE.assign(when=when), flags)


def test_a_built_in_data_set_is_shuffled_unless_asked():
    for flags, split in (("iris", "shuffle"), ("diabetes --group age", "group")):
        assert json.loads(invoke(f"tune {flags} --dry-run --json").stdout)["split"] == split


def test_only_one_split_can_be_asked_for():
    assert "only one of" in invoke("tune iris --shuffle --time day", exit_code=2).stderr


def test_the_stretches_of_time_by_hand():
    table = BASE[:22].assign(when=[*range(10, 0, -1), None] * 2)
    split = task_of(table, time="when", folds=3).split
    assert split.test.tolist() == [0, 1, 11, 12]
    assert [(len(train), len(rows)) for train, rows in split.folds] == [(4, 4), (8, 4), (12, 4)]
    assert "Left out 2 rows" in dry_run(table, "--time when --folds 3").stderr


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(2, 20), min_size=5, max_size=12), st.floats(0.05, 0.9))
def test_no_row_is_scored_by_a_model_that_saw_its_time_or_its_group(sizes, share):
    when = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    for flag in ("time", "group"):
        table = BASE[: len(when)].assign(when=when)
        split = task_of(table, test_size=share, **{flag: "when"}).split
        assert sorted([*split.train, *split.test]) == list(range(len(when)))
        folds = [(split.train[seen], split.train[scored]) for seen, scored in split.folds]
        for seen, scored in [(split.train, split.test), *folds]:
            assert not set(when[seen]) & set(when[scored])
            assert flag == "group" or when[seen].max() < when[scored].min()


def test_copies_of_a_row_stay_on_one_side():
    split = task_of(pd.concat([BASE] * 3)).split
    folds = [(split.train[seen], split.train[scored]) for seen, scored in split.folds]
    for seen, scored in [(split.train, split.test), *folds]:
        assert not set(seen % ROWS) & set(scored % ROWS)


def test_groups_spread_a_rare_class_over_the_test_split_and_the_folds():
    y = (VISITS < 5) * 1
    split = task_of(BASE.assign(patient_id=VISITS, y=y), folds=4).split
    assert (len(split.test), y[split.test].sum()) == (48, 6)
    assert [y[split.train[rows]].sum() for _, rows in split.folds] == [6] * 4


def test_stretches_of_time_without_the_rare_class_are_no_folds():
    y = np.isin(np.arange(ROWS), [40, 70, 140, 150, 170, 200])
    split = task_of(BASE.assign(day=DAYS, y=y)).split
    assert [y[split.train[rows]].sum() for _, rows in split.folds] == [1, 2, 1]


LEAKS = {
    "a copy in another unit": BASE.assign(x=np.exp(BASE.y)),
    "a bent copy": BASE.assign(y=BASE.a**2).rename(columns={"a": "x"}),
    "a copy of a trend": BASE.assign(day=DAYS, y=BASE.y + np.arange(ROWS), x=lambda t: t.y * 1.19),
    "another name for the class": BASE.assign(y=BASE.y > 0, x=np.where(BASE.y > 0, "up", "down")),
    "an amount for one class": BASE.assign(y=BASE.y > 0, x=(BASE.y > 0) * (5 + MIXED / 7)),
    "a gap for one class": BASE.assign(y=BASE.y > 0, x=BASE.a.where(BASE.y > 0)),
    "a date for one class": BASE.assign(y=MIXED < 0.3 * ROWS, x=filled(DAYS, 0.3)),
    "a flag for a rare class": BASE.assign(y=MIXED < 8, x=(MIXED < 8) * 1),
}


@pytest.mark.parametrize("case", LEAKS)
def test_a_column_that_gives_the_target_away_stops_the_command(case):
    message = refusal(LEAKS[case])
    assert "--drop x." in message
    assert "--keep x." in message
    assert "--drop x" in plan(LEAKS[case])["warnings"][0]
    assert plan(LEAKS[case], "--drop x")["warnings"] == []


@pytest.mark.parametrize(
    "table",
    [
        BASE.assign(y=BASE.a + BASE.y / 5),
        BASE.assign(y=BASE.a + BASE.y / 5 > 0),
        BASE.assign(y=MIXED < 8, x=(MIXED < 4) * 1),
        BASE.assign(day=DAYS, y=np.arange(ROWS) + BASE.y),
        ALIKE.assign(patient_id=NAMES, y=VISITS % 2, age=VISITS * 7 % 40 + 20.5),
        ALIKE.assign(patient_id=NAMES, y=VISITS % 2, day=DAYS[MIXED])[["patient_id", "y", "day"]],
        ALIKE.round().assign(who=NAMES, y=VISITS % 2, day=DAYS[MIXED]),
    ],
    ids=[
        "strong",
        "strong for classes",
        "half a rare class",
        "trend",
        "by group",
        "panel",
        "unnamed",
    ],
)
def test_an_honest_predictor_does_not(table):
    assert plan(table)["warnings"] == []


def test_the_run_records_the_decisions_and_the_model_reads_dates(store):
    when = pd.date_range("2024-01-01", periods=600, freq="h")
    demand = 10 * np.sin(when.hour / 24 * 2 * np.pi) + 8 * (when.day_of_week > 4)
    table = pd.DataFrame({"when": when, "y": demand + RANDOM.normal(size=600)})
    table.assign(bill=table.y * 2, tax=table.y / 2).to_csv("t.csv", index=False)
    command = "tune t.csv --target y --model logistic --trials 2 --json --drop tax"
    printed = json.loads(invoke(f"{command} --drop bill").stdout)
    assert (printed["split"], printed["test_score"] > 0.95) == ("time", True)
    # A Monday and a Saturday at 6, written another way.
    pd.DataFrame({"when": ["29.01.2024 06:00", "27.01.2024 06:00"]}).to_csv("new.csv", index=False)
    invoke(f"predict {printed['model_uri']} new.csv --output new.parquet")
    assert pd.read_parquet("new.parquet").prediction.tolist() == pytest.approx([10, 18], abs=1.5)

    run = store.client.get_run(json.loads(invoke(f"{command} --keep bill").stdout)["run_id"])
    assert (run.data.params["split"], run.data.params["split_by"]) == ("time", "when")
    decisions = json.loads(store.artifact(run, "decisions.json").read_text())
    assert [decisions[key] for key in ("leaks", "kept", "dropped")] == [["bill"], ["bill"], ["tax"]]
