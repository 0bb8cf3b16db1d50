"""What each method would cost for a job, which plan is fastest, and its execution."""
