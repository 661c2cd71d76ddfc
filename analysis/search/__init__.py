"""The searches behind `sweep --points`: one for each shape of front."""
