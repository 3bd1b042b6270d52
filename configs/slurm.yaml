# A fit on Slurm. `dopt submit configs/slurm.yaml --dry-run` prints the job scripts; without the flag it sends them.
# `dopt status runs/slurm` then shows the progress, and the ssh tunnel to the dashboard.

data: {example: normal4, n: 1e6}    # or {path: /shared/events.zarr}, where every node sees it
fit:
  # scratch: /shared/scratch        # 8 bytes for each value of the table; by default under the output
  lookahead: 3
cluster:
  kind: slurm
  workers: 2                        # jobs; one that ends is replaced
  # max_workers: 50                 # more while there is work for them
  threads: 2                        # cores of each job
  memory: 4GB                       # of each job
  walltime: "01:00:00"
  # queue: normal                   # the partition
  # account: my-project
  # interface: ib0                  # if the workers cannot reach the scheduler
  driver: {memory: 4GB, walltime: "04:00:00"}
  options:                          # keywords of dask_jobqueue.SLURMCluster
    job_script_prologue: []         # such as ["module load python"]
    job_extra_directives: []        # such as ["--qos=short"]
    job_directives_skip: []         # ["--mem"] where the site forbids it
    # local_directory: $TMPDIR      # a node's own disk, should Dask spill
output: ../runs/slurm
