"""Monte Carlo: batches of paths over the ranks, and their statistics."""
