"""Where to draw."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 3), layout="constrained")[1] if ax is None else ax
