title: Partitions of semibeta at 1,000 rows
data: {example: semibeta, n: 1000}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
  h=1: {lookahead: 1}
  h=2: {lookahead: 2}
  h=3: {lookahead: 3}
  h=4: {lookahead: 4}
  h=5: {lookahead: 5}
metrics: [leaves]
figures: [{kind: partition}]
output: ../../runs/paper/semibeta-partitions
