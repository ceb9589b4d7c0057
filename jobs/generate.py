"""spark-submit jobs/generate.py [options of 'switchingflow generate']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("generate")
