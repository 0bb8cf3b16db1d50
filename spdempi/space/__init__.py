"""From a problem to a finite system of equations on a grid. Knows nothing of the methods that solve it."""
