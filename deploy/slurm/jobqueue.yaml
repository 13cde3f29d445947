# One Slurm job's worth of workers. Settings in ~/.config/dask or DASK_JOBQUEUE__SLURM__* take precedence.
jobqueue:
  slurm:
    name: tilespeckle
    cores: 8
    processes: 8  # one thread each
    memory: 16GiB
    walltime: "08:00:00"
    # The key is written here for the jobs to read, so every node must see this folder.
    shared-temp-directory: "~"
    # TLS does not cover the status pages, so they stay on loopback.
    scheduler-options: {dashboard_address: "127.0.0.1:0"}
    worker-extra-args: [--dashboard-address, "127.0.0.1:0"]
    # queue: batch
    # account: my-project
    # interface: ib0
    # log-directory: logs

tilespeckle:
  worker-wait: 12h  # for the first job to leave the queue

distributed:
  scheduler:
    no-workers-timeout: 15m  # jobs that reach their walltime are not replaced
