"""`python -m switchingflow.local.compiling [refine]` compiles the kernels, as an executors' image is built."""

import runpy

if __name__ == "__main__":
    runpy.run_module("switchingflow.engines.local.compiling", run_name="__main__")
