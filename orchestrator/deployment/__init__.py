"""Deployments: a folder for each member of a team, to run in a container or on its own machine."""
