"""spark-submit jobs/report.py [options of 'switchingflow report']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("report")
