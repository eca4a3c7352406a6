"""An ellipsoid of errors, given by columns that are each one standard error long."""

import numpy as np


def oriented(axes: np.ndarray) -> np.ndarray:
    """Rounding picks a factorisation's signs, which would let the devices change a fit's probes."""
    return np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -axes, axes)


def principal(axes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same ellipsoid on its principal axes, longest first, with parameters in units `scale`."""
    directions, lengths, _ = np.linalg.svd(axes / scale[:, None], full_matrices=False)
    return scale[:, None] * oriented(directions) * lengths


def lone_scales(axes: np.ndarray) -> np.ndarray:
    """How far each parameter can move by itself within the ellipsoid of `axes`."""
    return 1 / np.linalg.norm(np.linalg.inv(axes), axis=0)


def turned_to(axes: np.ndarray, way: np.ndarray) -> np.ndarray:
    """The same ellipsoid, with its first axis along `axes @ way`."""
    return axes @ np.linalg.qr(way[:, None], mode="complete")[0]


def square_to(axes: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The axes without their part along `flat`, which would pass for error."""
    units = lone_scales(np.column_stack([axes, flat]))[:, None]
    return axes - flat @ np.linalg.lstsq(flat / units, axes / units)[0]
