"""spark-submit jobs/evaluate.py [options of 'switchingflow evaluate']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("evaluate")
