"""The places where stored pickles look for models, constraints and distributions."""

import sys

from qngp_jax.distributions import families, gaussian
from qngp_jax.model import constraints, definition, simulator

sys.modules.update(
    {
        f"{__name__}.constraints": constraints,
        f"{__name__}.distributions": families,
        f"{__name__}.gaussian": gaussian,
        f"{__name__}.model": definition,
        f"{__name__}.simulator": simulator,
    }
)
