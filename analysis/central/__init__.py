"""The solvers behind the reference optimum.

They share the reading and differentiation of objectives with the agents, and nothing else, so a
fault in the agents' solver or methods shows as a distance from the reference.
"""
