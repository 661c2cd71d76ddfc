"""The solver for one agent's own subproblem."""
