"""Decentralized multi-objective optimization."""
