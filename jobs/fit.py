"""spark-submit jobs/fit.py [options of 'switchingflow fit']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("fit")
