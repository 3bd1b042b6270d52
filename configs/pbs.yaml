# A fit on PBS. Check the job scripts against your site's rules first: `dopt submit configs/pbs.yaml --dry-run`.

data: {example: normal4, n: 1e6}    # or {path: /shared/events.zarr}, where every node sees it
cluster:
  kind: pbs
  workers: 2                        # jobs; one that ends is replaced
  threads: 2                        # cores of each job
  memory: 4GB                       # of each job
  walltime: "01:00:00"
  # queue: workq
  # account: my-project
  # interface: ib0                  # if the workers cannot reach the scheduler
  driver: {walltime: "04:00:00"}    # its node must be allowed to run qsub
  options:                          # keywords of dask_jobqueue.PBSCluster
    job_script_prologue: []         # such as ["module load python"]
    # resource_spec: nodes=1:ppn=2,mem=4gb    # for Torque, in place of PBS Pro's select=
    # local_directory: $TMPDIR      # a node's own disk, should Dask spill
output: ../runs/pbs
