"""From a problem to a result: choose a plan, execute it, and report on what came out."""
