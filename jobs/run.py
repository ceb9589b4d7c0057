"""spark-submit jobs/run.py [options of 'switchingflow run']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("run")
