"""spark-submit jobs/detect.py [options of 'switchingflow detect']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["detect", *sys.argv[1:]]))
