from pathlib import Path

import pandas as pd
import pytest
from chispa import assert_df_equality
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import SQLTransformer

import logs
from switchingflow import OutlierDetector, SwitchingflowWarning, UserError, find_outliers
from switchingflow.evaluation.injection import inject
from switchingflow.stats.metrics import auc

HISTORY, LATER = logs.split(logs.genre_log())
PLANTED = inject(LATER, "swap", 0.05, 0)
QUICK = {"environments": 6, "sweeps": 4, "refine": False}


def test_pipelines_that_format_1_saved_open_and_score_as_they_did(spark):
    stored = Path(__file__).parents[1] / "stored/format-1-pipelines"
    [detector] = Pipeline.load(str(stored / "pipeline")).getStages()
    assert (detector.getOrDefault("action_col"), detector.getOrDefault("alpha")) == ("artist", 0.1)
    then = pd.read_csv(stored / "flags.csv")
    now = PipelineModel.load(str(stored / "fitted")).transform(spark.createDataFrame(then)).toPandas()
    assert len(now) == len(then) and now.score.tolist() == pytest.approx(now.input_score.tolist(), abs=1e-3)
    assert now.p_value.tolist() == pytest.approx(now.input_p_value.tolist(), abs=0.005)


def test_a_pipeline_fits_transforms_saves_and_loads(spark, tmp_path):
    rename = SQLTransformer(statement="select user, time, action as artist from __THIS__")
    OutlierDetector(action_col="artist", alpha=0.1, **QUICK).save(str(tmp_path / "detector"))
    fitted = Pipeline(stages=[rename, OutlierDetector.load(str(tmp_path / "detector"))]).fit(
        spark.createDataFrame(HISTORY)
    )
    fitted.save(str(tmp_path / "pipeline"))
    events, loaded = spark.createDataFrame(PLANTED), PipelineModel.load(str(tmp_path / "pipeline"))
    flags = fitted.transform(events).cache()
    assert_df_equality(loaded.transform(events), flags, ignore_row_order=True)
    assert flags.where("is_outlier != (p_value <= 0.1)").isEmpty()
    model = loaded.stages[1]
    assert model.error_rates()["alpha"] == 0.1
    stricter = model.transform(rename.transform(events), {model.alpha: 0.02})
    assert 0 < stricter.where("is_outlier").count() < flags.where("is_outlier").count()
    with pytest.raises(UserError, match="did not write it"):
        model.write().overwrite().save(str(tmp_path))


@pytest.mark.parametrize("where", [None, "xxhash64(time) is not null"])  # the second takes the table to Spark
def test_from_pandas_to_flags_with_nothing_lost(spark, where):
    events = inject(logs.genre_log(), "swap", 0.02, 0).sample(frac=1, random_state=0)
    events = events.assign(
        time=events.time.astype("datetime64[s]").astype("datetime64[ns]"), action=events.action.astype("category")
    )
    events.loc[5, "user"] = None
    flags = find_outliers(events, input_where=where, **QUICK)
    assert flags[events.columns].equals(events) and flags.reason[5] == "no user"
    assert auc(flags.label.drop(5).to_numpy(), flags.score.drop(5).to_numpy()) > 0.9


def test_warnings_reach_the_caller(spark):
    with pytest.warns(SwitchingflowWarning, match="finer than the data"):
        model = OutlierDetector(alpha=1e-4, **QUICK).fit(spark.createDataFrame(HISTORY))
    drifted = spark.createDataFrame(inject(LATER, "swap", 0.5, 0).replace({"u0001": None}))
    with pytest.warns(SwitchingflowWarning) as raised:
        model.setParams(alpha=0.05).transform(drifted)
    assert all(any(text in str(each.message) for each in raised) for text in ("drift", "10 rows could not be used"))


def test_a_neural_model_trains_in_two_processes(spark):
    history = spark.createDataFrame(HISTORY)
    flags = find_outliers(PLANTED, history, model="lstm", sweeps=2, window=10, partitions=2, cross_fit=False)
    assert auc(flags.label.to_numpy(), flags.score.to_numpy()) > 0.85
