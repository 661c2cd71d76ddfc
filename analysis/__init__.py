"""The reference optimum, the paper's bounds, Pareto measures and the report."""
