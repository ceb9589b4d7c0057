"""spark-submit jobs/demo.py [options of 'switchingflow demo']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("demo")
