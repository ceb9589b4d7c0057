# The paper to the letter: its sampler, its rank statistic, calibration by simulation, no refinement.
preset: paper
environments: 30
sweeps: 50
samples: 500
