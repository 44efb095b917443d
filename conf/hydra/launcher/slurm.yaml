# irsfd -m hydra/launcher=slurm hydra.launcher.partition=... snr_db=0,10,20
defaults:
  - submitit_slurm

cpus_per_task: 4
mem_gb: 8
timeout_min: 120
max_num_timeout: 10 # a job that runs out of time is queued again, and resumes from the store
