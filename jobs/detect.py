"""spark-submit jobs/detect.py [options of 'switchingflow detect']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("detect")
