"""The data behind least-squares and logistic objectives."""
