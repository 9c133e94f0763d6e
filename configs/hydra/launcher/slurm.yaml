# One Slurm job for each run of a sweep, with one task for each GPU. At its time limit, or when pre-empted,
# a job saves, is requeued, and resumes.
defaults:
  - submitit_slurm

partition: null
nodes: 1
gpus_per_node: 1
tasks_per_node: ${.gpus_per_node}
cpus_per_task: 8
timeout_min: 1440
signal_delay_s: 120  # the warning before the limit: time for a step and a checkpoint
max_num_timeout: 100
additional_parameters:
  requeue: true
