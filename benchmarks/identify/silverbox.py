"""The Silverbox: a circuit that acts as a hardening spring, fitted in continuous time."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import real_data

ESTIMATION, VALIDATION, UNSCORED = slice(40_650, 105_700), slice(100, 40_575), 50
SUBSTEPS = 2  # of Runge-Kutta's method, in each sample


def transition(p, x, t, u, h=1 / SUBSTEPS):
    """m y″ + d y′ + k1 y + k3 y³ = u, with time in samples. Noise is a push on the velocity."""

    def slope(x, drive):
        force = drive - p["u0"] - p["d"] * x[1] - p["k1"] * x[0] - p["k3"] * x[0] ** 3
        return jnp.stack([x[1], force / p["m"]])

    for i in range(0, 2 * SUBSTEPS, 2):
        a = slope(x, u[i])
        b = slope(x + h / 2 * a, u[i + 1])
        c = slope(x + h / 2 * b, u[i + 1])
        x += h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, u[i + 2]))
    return qn.Normal(x, jnp.stack([0, p["push"]]))


MODEL = qn.StateSpaceModel(
    lambda p: qn.Normal(jnp.zeros(2), 0.0),  # both records begin at rest
    transition,
    lambda p, x, t, u: qn.Normal(x[0] + p["y0"], p["sensor"]),
    dict.fromkeys(["m", "d", "k1", "push", "sensor"], qn.positive),
)


def finely(signal):
    """A band-limited signal at each half substep from each sample to the next."""
    fine = scipy.signal.resample(signal, 2 * SUBSTEPS * len(signal)).reshape(len(signal), -1)
    return np.column_stack([fine, np.roll(fine[:, 0], -1)])


def linear_start(u, y):
    """Least squares on central differences."""
    terms = [np.diff(y, 2), (y[2:] - y[:-2]) / 2, y[1:-1] - y.mean()]
    m, d, k1 = np.linalg.lstsq(np.column_stack(terms), u[1:-1] - u.mean())[0]
    return {"m": m, "d": d, "k1": k1, "k3": 0.0, "u0": u.mean(), "y0": y.mean()}


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    data = real_data.read("silverbox")
    u, y = finely(data["u"]), data["y"]
    start = linear_start(data["u"][ESTIMATION], y[ESTIMATION]) | {"push": 1e-3, "sensor": 1e-2}
    variants = {
        "cubic, no process noise": ({"push": 0.0}, 2000 if args.quick else None),
        "linear, no process noise": ({"push": 0.0, "k3": 0.0}, None),
        "cubic, with process noise, on the first 8,000 samples": ({}, 8000),
    }
    rows = []
    for name, (fixed, count) in list(variants.items())[: 1 if args.quick else None]:
        used = np.arange(len(y))[ESTIMATION][:count]
        fit = qn.fit(MODEL, start, y[used], inputs=u[used], key=jax.random.key(0), fixed=fixed)
        print(fit, flush=True)
        still = fit.params | {"push": 0.0, "sensor": 0.0}
        simulated = qn.simulate(MODEL, still, key=jax.random.key(0), inputs=u[VALIDATION])[1]
        error = np.sqrt(np.mean((simulated - y[VALIDATION])[UNSCORED:] ** 2))
        rows.append([name, "yes" if fit.converged else "no", 1e3 * float(error)])
    report.table("silverbox", ["Model", "Converged", "Validation RMS (mV)"], rows, args)


if __name__ == "__main__":
    main()
