"""One agent: its objective, its constraints, the update methods and its round loop."""
