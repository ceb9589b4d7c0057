"""spark-submit jobs/explain.py [options of 'switchingflow explain']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("explain")
