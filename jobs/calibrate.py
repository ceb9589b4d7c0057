"""spark-submit jobs/calibrate.py [options of 'switchingflow calibrate']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("calibrate")
