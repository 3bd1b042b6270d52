title: Time on semibeta
description: >-
  The published seconds are from other hardware: one 2.27 GHz Xeon core.
data: {example: semibeta}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
  DF-OPT: {method: depth-first}
  h=1: {lookahead: 1}
  h=2: {lookahead: 2}
  h=3: {lookahead: 3}
  h=4: {lookahead: 4}
  h=5: {lookahead: 5}
sweep: {data.n: [1e2, 1e3, 1e4, 1e5]}
replicates: 2
metrics: [seconds]
limits: {seconds: 30}
published:
  - {data.n: 1e2, seconds: {OPT: "0.33", DF-OPT: "5.9", h=1: "0.38", h=2: "0.39", h=3: "0.39", h=4: "0.39", h=5: "0.40"}}
  - {data.n: 1e3, seconds: {OPT: "0.51", DF-OPT: "1230", h=1: "0.40", h=2: "0.42", h=3: "0.43", h=4: "0.47", h=5: "0.56"}}
  - {data.n: 1e4, seconds: {OPT: "3.4", DF-OPT: "unfinished", h=1: "0.50", h=2: "0.62", h=3: "0.79", h=4: "1.2", h=5: "1.9"}}
  - {data.n: 1e5, seconds: {OPT: "48", DF-OPT: "unfinished", h=1: "1.9", h=2: "3.1", h=3: "4.9", h=4: "9.1", h=5: "16"}}
output: ../../runs/paper/semibeta-seconds
