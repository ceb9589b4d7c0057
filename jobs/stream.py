"""spark-submit jobs/stream.py [options of 'switchingflow stream']"""

from switchingflow.cli import submit

if __name__ == "__main__":
    submit("stream")
