"""One module per carrier."""
