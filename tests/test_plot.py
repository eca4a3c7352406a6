import jax
import linear
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from linear import SCALAR, SCALAR_PARAMS
from numpy.testing import assert_array_equal

import qngp_jax as qn
from qngp_jax import plot

ARGUMENTS = SCALAR, SCALAR_PARAMS, linear.data(SCALAR_PARAMS, 5)


def test_each_plot_shows_its_result_on_the_given_axes():
    result = qn.particle_filter(*ARGUMENTS, key=jax.random.key(0))
    for draw, field in [
        (plot.states, "mean"),
        (plot.residuals, "residuals"),
        (plot.effective_sample_size, "effective_sample_size"),
    ]:
        ax = plt.subplots()[1]
        assert draw(result, ax=ax, time=pd.date_range("2020", periods=5)) is ax
        assert_array_equal(ax.lines[0].get_ydata(), getattr(result, field))
    with pytest.raises(TypeError, match="`sample` method"):
        plot.residuals(result._replace(residuals=None))
    with pytest.raises(ValueError, match="component"):
        plot.states(result, component=1)
    with pytest.raises(ValueError, match="`time` has 2"):
        plot.states(result, time=[1, 2])


def test_a_forecast_follows_the_data():
    result = qn.forecast(*ARGUMENTS, key=jax.random.key(0), num_steps=3)
    ax = plot.forecast(result, ARGUMENTS[2])
    assert_array_equal(ax.lines[1].get_xydata(), np.column_stack([[5, 6, 7], result.mean]))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == result.upper.max()
    assert_array_equal(plot.states(result).lines[0].get_ydata(), result.states.mean)
