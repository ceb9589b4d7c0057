"""How much of a sweep is serial: python benchmarks/scaling.py LOG N_EXECUTORS. `jobs.py --only scaling` runs it.

Under `local-cluster` each executor is a process of its own, so the driver's work can be told from theirs.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pyspark

from switchingflow.drivers.fitting import fitting
from switchingflow.engines.spark.classic import ClassicEngine
from switchingflow.engines.spark.corpus import SparkCorpus
from switchingflow.engines.spark.runtime import session
from switchingflow.options import Settings, config_file

WARM_UP = 10  # sweeps, in which the JVMs compile


def clocks() -> np.ndarray:
    """Seconds on the wall, and of processor time in the driver (Python and its JVM) and in the executors."""
    python = psutil.Process()
    driver = [python, *python.children()]
    executors = [each for each in python.children(recursive=True) if each not in driver]
    return np.array(
        [time.monotonic(), *(sum(sum(each.cpu_times()[:2]) for each in group) for group in (driver, executors))]
    )


def main(log: str, n_executors: int) -> None:
    os.environ |= {"SPARK_HOME": str(Path(pyspark.__file__).parent), "SPARK_SCALA_VERSION": "2.13"}
    os.environ["PYSPARK_SUBMIT_ARGS"] = "--executor-memory 2g --conf spark.ui.enabled=false pyspark-shell"
    given = config_file.read(str(Path(__file__).parents[1] / "conf/pinterest.yaml"))
    settings = Settings.of(given | {"environments": 30, "sweeps": 50, "refine": False, "partitions": 2})
    engine, advance, marks = (
        ClassicEngine(session.start(f"local-cluster[{n_executors},1,2048]")),
        SparkCorpus.advance,
        [],
    )

    def marked(corpus, *arguments):
        if corpus.stage == "held-out":
            marks.append(clocks())
        return advance(corpus, *arguments)

    SparkCorpus.advance = marked
    with fitting(engine, engine.read_events(log, settings.reading).for_training(), settings):
        pass
    engine.spark.stop()
    wall, driver, executors = (marks[-1] - marks[WARM_UP]) / (len(marks) - 1 - WARM_UP)
    print(
        f"a sweep on {n_executors} executor(s): {wall:.3f} s; processor time {driver:.3f} s in the driver and "
        f"{executors:.3f} s in the executors, so {driver / (driver + executors):.0%} of the work is serial"
    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
