"""Programs that the benchmark starts, each in the environment of the library that it calls.

A peer's runner takes the path of a stored problem, and the path to store its outcome at.
"""
