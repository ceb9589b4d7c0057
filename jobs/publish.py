"""spark-submit jobs/publish.py [options of 'switchingflow publish']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("publish")
