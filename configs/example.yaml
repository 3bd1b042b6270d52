# Fit a million rows of a built-in test distribution on two local workers:
#   dopt run configs/example.yaml
data: {example: semibeta, n: 1e6}   # or {path: events.csv, columns: [longitude, latitude]}
fit:                                # any option of dopt.fit
  transform: linear
  bounds: [0, 1]
cluster: {kind: local, workers: 2}
output: ../runs/example             # relative paths start at this file's folder
