# The UCI file msnbc990928.seq.gz: one user a line, with no times.
format: seq
# With 17 actions, a second-order pattern needs many environments.
environments: 64
