"""Barriers and stopping; launching agents; the run folder."""
