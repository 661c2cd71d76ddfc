"""The kinds of objective that an agent can hold."""
