"""Of `qngp` and `minimize`."""
