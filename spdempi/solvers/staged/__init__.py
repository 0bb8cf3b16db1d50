"""What Wiener chaos and collocation share: Step 1 over the ranks, the recursions that follow, and their costs."""
