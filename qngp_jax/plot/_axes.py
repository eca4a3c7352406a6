"""Where to draw."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def or_new(ax: Axes | None, height: float = 3) -> Axes:
    return plt.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax
