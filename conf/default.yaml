# The defaults, spelled out. Any option of docs/options.md can be a key here; flags win over this file.
user_col: user
action_col: action
# time_col: time      # without one, events are in file order
alpha: 0.05           # the share of normal events that may be flagged
model: switchingflow
# environments: 32    # M, k and q are chosen on held-out events unless given
# sweeps: 50          # stops when the likelihood is flat unless given
samples: 500          # T, the candidates ranked per event
calibration: both     # the stricter of simulation and held-out events; a refined score uses only the latter
min_count: 2          # actions seen once are pooled
max_rejected: 0.1     # stop if a larger share of rows is unusable
seed: 0
