# dopt beside other estimators on real tables: `dopt run configs/tables.yaml`. docs/benchmarks/accuracy.md names their sources.
# Put them in ../shared/data, beside the clone, and install scikit-learn and mlpack.
title: Real tables
estimators:
  marginals: {max_depth: 0}
  estimate: {estimate: {}}
  one tree: {}
  boosted: {boost: {}}
  mixture: {mixture: {}}
  mixture on scores: {mixture: {scores: normal}}
  KDE: {kde: {bandwidth: cv}}
  mlpack: {det: {folds: 3}}
sweep:
  data:
    - {path: ../../shared/data/earthquakes.csv, columns: [longitude, latitude, magnitude]}
    - {path: ../../shared/data/cytometry-4.fcs}
    - {path: ../../shared/data/exoplanets.txt, columns: [mass, radius, period, hoststar_mass, hoststar_temperature]}
    - {path: ../../shared/data/housing.csv}
    - {path: ../../shared/data/cytometry-11.fcs}
    - {path: ../../shared/data/cytometry-12.fcs}
metrics: [log_likelihood, seconds]
limits: {seconds: 300}
figures: []
output: ../runs/tables
