"""Published fits with components, regimes and subjects. Each gives the arguments of `fit`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import qngp_jax as qn
from benchmarks.cases.real_data import FOLDER
from qngp_jax import components as c


def table(name, **options):
    return pd.read_csv(FOLDER / f"{name}.csv", **options)


def airline():
    model = c.model(c.arima(0, 1, 1, seasonal=(0, 1, 1, 12)), None)
    return {
        "model": model,
        "params": None,
        "y": np.log(table("airline", index_col=0)["passengers"]),
    }


def drivers():
    y = np.log(table("drivers", index_col=0)["drivers"])
    return {"model": c.model(c.level() + c.seasonal(12)), "params": None, "y": y}


def seat_belts():
    inputs = table("drivers", index_col=0).assign(price=lambda t: np.log(t["petrol_price"]))
    parts = c.level() + c.seasonal(12, drifts=False) + c.regression("price", "law")
    return drivers() | {"model": c.model(parts), "inputs": inputs}


SWITCHING = qn.StateSpaceModel(
    lambda p: {"level": qn.Normal(2.0, 2.0), "regime": qn.Categorical([0.5, 0.5])},
    lambda p, x, t, u: {
        "level": qn.Normal(x["level"], p["q"][x["regime"]]),
        "regime": qn.Categorical(p["P"][x["regime"]]),
    },
    lambda p, x, t, u: qn.Normal(x["level"], p["r"][x["regime"]]),
    {"P": qn.simplex, "q": qn.positive, "r": qn.positive},
)


def inflation():
    start = {"P": [[0.9, 0.1], [0.1, 0.9]], "q": [0.5, 1.0], "r": [1.0, 2.0]}
    return {"model": SWITCHING, "params": start, "y": table("inflation")["inflation"]}


def gnp():
    """Hamilton's. The state is the last five regimes, and the inputs the last four observations."""

    def initial(p):
        def regimes(_, draw):
            found = [draw(qn.Categorical(jnp.stack([p["P"][1, 0], p["P"][0, 1]])))]
            for _ in range(4):
                found.insert(0, draw(qn.Categorical(p["P"][found[0]])))
            return jnp.stack(found)

        return qn.Simulator(regimes, np.zeros(5, int))

    def transition(p, s, t, u):
        return qn.Simulator(
            lambda s, draw: jnp.append(draw(qn.Categorical(p["P"][s[0]])), s[:4]), s
        )

    def observation(p, s, t, past):
        return qn.Normal(p["mu"][s[0]] + p["ar"] @ (past - p["mu"][s[1:]]), p["sigma"])

    model = qn.StateSpaceModel(
        initial, transition, observation, {"P": qn.simplex, "sigma": qn.positive}
    )
    y = table("gnp")["growth"].to_numpy()
    start = {"P": [[0.8, 0.2], [0.1, 0.9]], "mu": [-0.5, 1.0], "ar": np.zeros(4), "sigma": 1.0}
    past = np.column_stack([y[4 - lag : -lag] for lag in range(1, 5)])
    return {"model": model, "params": start, "y": y[4:], "inputs": past}


def _concentration(p, x, t, u):
    ke, ka, cl = (jnp.exp(p[name]) for name in ("log_ke", "log_ka", "log_cl"))
    decay = jnp.exp(-ke * u["hours"]) - jnp.exp(-ka * u["hours"])
    return {"concentration": qn.Normal(u["dose"] * ke * ka * decay / (cl * (ka - ke)), p["sigma"])}


DOSED = qn.StateSpaceModel(
    lambda p: qn.Normal(0.0, 0.0),
    lambda p, x, t, u: qn.Normal(x, 0.0),
    _concentration,
    dict.fromkeys(["sigma", "omega_ka", "omega_cl"], qn.positive),
    random=lambda p: {
        "log_ka": qn.Normal(p["mu_ka"], p["omega_ka"]),
        "log_cl": qn.Normal(p["mu_cl"], p["omega_cl"]),
    },
)


def theophylline():
    start = {
        "log_ke": -2.0,
        "mu_ka": 0.0,
        "mu_cl": -3.0,
        "omega_ka": 0.5,
        "omega_cl": 0.5,
        "sigma": 1.0,
    }
    frame = table("theophylline")
    return {"model": DOSED, "params": start, "y": frame, "inputs": frame, "by": "subject"}


# With their maxima. A diffuse state adds ½ log 2π to statsmodels' log-likelihood.
CASES = {
    airline: 244.6965,
    drivers: 177.7081 + 6 * np.log(2 * np.pi),
    seat_belts: 189.6601 + 6 * np.log(2 * np.pi),
    inflation: -411.326,
    gnp: -181.26339,
    theophylline: -177.7399,
}
