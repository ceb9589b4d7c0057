"""Models of every released format give the tables that the last release gave with them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from logs import QUICK
from switchingflow import Detector, Results

STORED = Path(__file__).parents[1] / "stored"
RUNS = dict.fromkeys(("format-1", "format-2-cases", "format-2-listens", "format-3-shop", "format-3-cases"), ())
RUNS |= {"format-3-verdicts": (), "format-3-verdicts-day": ("--input-where", "day = 28", "--context-where", "day < 28")}
KEYS = {"flags": ["user", "position"], "users": ["user"], "incidents": ["user", "position"], "changes": ["column"]}
# The networks work in float32, and another processor may add in another order.
ROUNDING = 1e-4


def input_of(model):
    return next(path for path in (STORED / f"{model}-input.parquet", STORED / f"{model}-flags.csv") if path.exists())


def assert_tables_as_released(folder, name):
    for table, keys in KEYS.items():
        found, expected = (
            pd.read_parquet(path).sort_values(keys, ignore_index=True)
            for path in (folder / table, STORED / "tables" / name / f"{table}.parquet")
        )
        if table == "flags":
            # P-values are steps of a grid of scores, and only a score at a step's edge may be rounded across it.
            is_moved = ~np.isclose(found.p_value, expected.p_value, rtol=1e-3 * (name == "format-1"), atol=0)
            assert (np.abs((expected.score[is_moved] * 256 + 0.5) % 1 - 0.5) <= 256 * ROUNDING).all()
            found.loc[is_moved, "p_value"] = expected.p_value[is_moved]
        if "reason" in expected:  # more reasons name the hour than the release's did
            is_unnamed = ~expected.reason.str.contains("an hour at which", na=True)
            shorter = found.reason.str.replace(r"(; |^)at \d\d:\d\d UTC, an hour at which[^;]*$", "", regex=True)
            found["reason"] = found.reason.mask(is_unnamed, shorter.mask(shorter == "", expected.reason))
        if table == "incidents":  # the release took a flood to continue flags of up to a week before
            expected["began_in_context"] &= found.began_in_context | (expected.kind != "flood")
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=ROUNDING, atol=ROUNDING, obj=table)


@pytest.mark.parametrize("is_saved_again", [False, True])
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_model_gives_all_its_tables(cli, tmp_path, name, is_saved_again):
    model = STORED / name.removesuffix("-day")
    given = "--input", input_of(model.name), "--output", tmp_path / "out", *RUNS[name]
    if is_saved_again:
        Detector.load(model).save(model := tmp_path / "model")
    cli("detect", "--model-dir", model, *given)
    assert_tables_as_released(tmp_path / "out", name)


@pytest.mark.parametrize("name", ["format-1", "format-2-cases", "format-2-listens", "format-3-shop"])
def test_a_stored_model_gives_the_flags_of_the_code_that_wrote_it(cli, tmp_path, name):
    cli("detect", "--model-dir", STORED / name, "--input", input_of(name), "--output", tmp_path / "out")
    flags = pd.read_parquet(tmp_path / "out/flags")
    # The p-values in format 2's files are from before its release, which gives those of `tables/` exactly.
    for column in ("score",) if name.startswith("format-2") else ("score", "p_value"):
        assert flags[column].tolist() == pytest.approx(flags[f"input_{column}"].astype(float).tolist(), abs=2e-4)


@pytest.mark.parametrize("name", ["format-1", "format-2-listens", "format-3-verdicts"])
def test_a_stored_model_can_be_explained_and_calibrated_again(cli, tmp_path, name):
    shutil.copytree(STORED / name, tmp_path / "model")
    detect = "detect", "--model-dir", tmp_path / "model", "--input", input_of(name), "--overwrite", "--output"
    cli(*detect, tmp_path / "out")
    user = pd.read_parquet(tmp_path / "out/users").user[0]
    assert "scores" in cli("explain", "--input", tmp_path / "out", "--user", user)
    assert "held out" in cli("calibrate", "--model-dir", tmp_path / "model")
    assert "flagged" in cli(*detect, tmp_path / "out")


# Its model has every source, templates and weights from verdicts. The output has two days, and three open alerts.
REGISTRY, OUTPUT = STORED / "format-4-registry", STORED / "format-4-output"
VERSION, NEXT_DAY = "as_of=2026-03-31", "date=2026-04-04"


def detect_next_day(cli, registry, output):
    shutil.copytree(OUTPUT, output)
    model = "--registry", registry, "--as-of", "2026-04-04", "--alpha", 0.01, "--carry-cols", "country"
    rows = "--input", input_of("format-4"), "--input-where", "day = 34", "--context-where", "day between 20 and 33"
    return cli("detect", *model, *rows, "--output", output, "--partition", NEXT_DAY)


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_stored_registry_and_output_go_on_to_the_next_day(cli, tmp_path, is_saved_again):
    if is_saved_again:
        Detector.load(REGISTRY).save(tmp_path / "registry" / VERSION)
    said = detect_next_day(cli, tmp_path / "registry" if is_saved_again else REGISTRY, tmp_path / "out")
    assert "From 100 verdicts the model learned" in said and "Alerts: 1 new, 4 open" in said
    for table, keys in (KEYS | {"changes": ["value"], "alerts": ["id"]}).items():
        found, expected = (
            pd.read_parquet(path).sort_values(keys, ignore_index=True)
            for path in (tmp_path / "out" / table / NEXT_DAY, STORED / f"tables/format-4-next-day/{table}.parquet")
        )
        # A p-value moves by a step of its grid if rounding takes the score across one.
        rounding = 0.02 if table == "flags" else ROUNDING
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=rounding, atol=ROUNDING, obj=table)


def test_a_stored_output_opens_and_keeps_its_alerts_out_of_the_next_fit(cli, tmp_path):
    shutil.copytree(OUTPUT, output := tmp_path / "out")
    assert Results(output, partition="date=2026-04-03", tables="pandas").alerts.user.dropna().tolist() == [
        "u012",
        "u007",
    ]
    assert "report.html" in cli("report", "--input", output)
    log = "--input", input_of("format-4"), "--templates", "--train-where", "day <= 33", *QUICK
    said = cli("fit", *log, "--results", output, "--model-dir", tmp_path / "model")
    assert "u007" in said and "u012" in said


def test_a_stored_model_keeps_its_verdicts_when_it_is_calibrated_again(cli, tmp_path):
    shutil.copytree(REGISTRY / VERSION, tmp_path / "model")
    assert "less of value" in cli("calibrate", "--model-dir", tmp_path / "model")
