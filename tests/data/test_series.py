"""data.where, and long tables that hold several series."""

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import advice, read, refusal
from tests.helpers import CASES

DAYS = pd.date_range("2024-01-01", periods=20).strftime("%Y-%m-%d")


def long_table(column, names, apart=10.0, stacked=False, seed=0):
    rng = np.random.default_rng(seed)
    walk = rng.normal(size=len(DAYS)).cumsum()
    series = [
        pd.DataFrame({"date": DAYS, column: name, "value": walk + apart * k + rng.normal(size=len(DAYS))})
        for k, name in enumerate(names)
    ]
    table = pd.concat(series)
    return table if stacked else table.sort_values("date", kind="stable")


@pytest.mark.parametrize(
    ("file", "keys", "column", "value", "observed"),
    [
        ("two_places.csv", {}, "place", "north", "value"),
        ("two_filters.csv", {"columns": ["mag"], "errors": ["magerr"]}, "filtercode", "zg", "mag"),
    ],
)
def test_the_message_gives_the_key(file, keys, column, value, observed):
    message = refusal(file, **keys)
    assert f'"data.where={{{column}:{value}}}"' in message
    one, pooled, grouped = advice(message)
    assert grouped == {"group": [column]}
    table = pd.read_csv(CASES / file)
    data = read(file, **keys, **one)
    np.testing.assert_allclose(data.values[:, 0], table[observed][table[column] == value])
    assert "mixed_series" not in data.warnings
    assert len(read(file, **keys, **pooled).values) == len(table)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(
    ("column", "names"),
    [
        ("Country Name", ["Korea, Rep.", "Côte d'Ivoire"]),
        ("Région (NUTS)", ["Côte d'Or", "b"]),
        ("station", [7, 12, 13]),
        ("site_no", ["01234567", "01234568"]),
        ("what", ["true", "1e3 {a}"]),
    ],
)
def test_the_key_can_be_typed_whatever_the_names(column, names, stacked):
    table = long_table(column, names, stacked=stacked)
    text = table.to_csv(index=False)
    data = read(text, **advice(refusal(text))[0])
    np.testing.assert_allclose(data.values[:, 0], table["value"][table[column] == names[0]])


def test_eurostats_long_table_needs_two_conditions_and_has_a_date_of_download():
    text = "DATAFLOW,LAST UPDATE,freq,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
        f"ESTAT:X(1.0),12/01/24 11:00:00,A,{unit},{geo},{year},{100 * u + 10 * g + year % 7}.5,{flag}\n"
        for u, unit in enumerate(["PC", "THS"])
        for g, geo in enumerate(["AT", "BE"])
        for year, flag in zip(range(2010, 2016), ["", "", "", "b", "", "p"], strict=True)
    )
    assert advice(refusal(text))[0] == {"where": {"unit": "PC", "geo": "AT"}}
    keys = advice(refusal(text, where={"geo": "be"}))[0]
    data = read(text, **keys)
    assert data.values[:, 0].tolist() == [10.5 + year % 7 for year in range(2010, 2016)]
    assert data.labels[0] == "2010"


def test_animals_with_times_of_their_own_are_told_apart():
    rows = [
        f"2024-05-01 10:{minute:02}:{7 * k:02},{13 + k + minute / 1e3},52.{minute:03},{name}\n"
        for k, name in enumerate(["Ada", "Bo"])
        for minute in range(20)
    ]
    text = "timestamp,location-long,location-lat,individual-local-identifier\n" + "".join(rows)
    keys = advice(refusal(text, ["x", "y"], transform="latlon_to_metres"))[0]
    assert len(read(text, ["x", "y"], transform="latlon_to_metres", **keys).values) == 20


@pytest.mark.parametrize("seed", range(10))
def test_repeated_measurements_are_read(seed):
    table = long_table("replicate", ["a", "b", "c"], apart=0, seed=seed)
    for honest in (table, table.drop(columns="replicate")):
        data = read(honest.to_csv(index=False))
        assert len(data.values) == 60 and not data.warnings
    alike = read(table.rename(columns={"replicate": "sensor"}).to_csv(index=False))
    assert len(alike.values) == 60 and "data.where={sensor:a}" in alike.warnings["mixed_series"].text


def test_a_column_of_words_beside_one_series_splits_nothing():
    weekend = np.arange(20) % 7 > 4
    table = pd.DataFrame({"date": DAYS, "kind": np.where(weekend, "rest", "work"), "y": 50.5 * weekend})
    assert len(read(table.to_csv(index=False)).values) == 20
    revised = pd.concat([table, table[-1:].assign(kind="revised")])
    assert len(read(revised.to_csv(index=False)).values) == 21
    moved = table.assign(kind=["old"] * 10 + ["new"] * 10, y=np.arange(20.0)).rename(
        columns={"kind": "station"}
    )
    assert len(read(moved.to_csv(index=False)).values) == 20


def test_conditions():
    text = "t,depth,flag,y\n1,1.50,A,1.5\n2,1.50,,2.5\n3,2.00,P,3.5\n4,1.50,P,oops\n"
    assert read(text, where={"depth": 2}).values.tolist() == [[3.5]]
    assert read(text, where={"depth": 1.5, "flag": ["a", None]}).values.tolist() == [[1.5], [2.5]]
    assert "line 5, y: 'oops'" in refusal(text, where={"depth": 1.5})
    assert "Did you mean north? Values: north, south" in refusal("two_places.csv", where={"place": "nort"})
    assert "Did you mean place?" in refusal("two_places.csv", where={"plaice": "north"})
    assert "other conditions" in refusal(text, where={"depth": 2, "flag": "A"})


def test_a_run_does_not_resume_on_other_rows(cli):
    long_table("place", ["a", "b"], apart=0).to_csv("long.csv", index=False)
    run = "model=linear_gaussian sampler=kalman plots=false out=run data.path=long.csv"
    assert cli(run)[0] == 0
    status, _, said = cli(run, "resume=true data.where={place:a}")
    assert status and "without data.where.place=a" in said
    by_position = run.replace("out=run", "out=other data.where={1:a}")
    assert "keeps 20 of 40 rows" in "".join(cli(by_position)[1:])
    assert cli(by_position, "resume=true")[0] == 0
