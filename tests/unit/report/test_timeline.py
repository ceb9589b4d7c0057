import types

import numpy as np
import pandas as pd

from switchingflow.report.templates import render


def test_missing_text_is_blank_also_as_the_nan_of_pandas_3():
    row = {"position": 0, "action": "a", "p_value": 0.5, "popularity": 0.1, "is_outlier": False, "new_action": False}
    events = pd.DataFrame([row | {"time": np.nan, "reason": np.nan, "expected": None}])
    assert "nan" not in render("timeline.html", timeline=types.SimpleNamespace(events=events), standalone=False)
