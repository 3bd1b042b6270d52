"""The finite element estimator: partitions to meshes, objectives and quadratic programs."""
