"""What every solver shares: the job, its schedule and plan, progress, checkpoints, and the record of the statistics."""
