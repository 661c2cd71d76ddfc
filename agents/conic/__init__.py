"""Objectives written in CVXPY, solved as cone programs. Imported only by agents that hold one."""
