"""The cascaded tanks: fitted on one measured record, and simulated on another."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import real_data

GIVEN = qn.models.cascaded_tanks()
START = {
    "k1": 0.05,
    "k2": 0.05,
    "k3": 0.05,
    "k4": 0.05,
    "k5": 0.0,
    "k6": 0.0,
    "sigma_w": 0.0,
    "sigma_e": 0.5,
}
# At these values each extension is switched off.
EXTENSIONS = {
    "spill_squared": 0.0,
    "spill_kept": 0.0,
    "pump_offset": 0.0,
    "sensor_offset": 0.0,
    "lower_height": 10.0,
}


def extended_transition(p, x, t, u):
    """The spill may be curved in the excess, and part of the excess may wait for the next step."""
    excess = jnp.maximum(x[0] - 10, 0)
    upper, lower = jnp.clip(x[0], 1e-9, 10), jnp.clip(x[1], 1e-9, p["lower_height"])
    between = p["k1"] * jnp.sqrt(upper) + p["k5"] * upper
    outflow = p["k2"] * jnp.sqrt(lower) + p["k6"] * lower
    spill = p["k4"] * excess + p["spill_squared"] * excess**2
    upper += p["spill_kept"] * excess + 4 * (p["k3"] * (u - p["pump_offset"]) - between)
    return qn.Normal(jnp.stack([upper, lower + 4 * (between - outflow + spill)]), p["sigma_w"])


EXTENDED = dataclasses.replace(
    GIVEN,
    transition=extended_transition,
    observation=lambda p, x, t, u: qn.Normal(
        jnp.minimum(x[1] + p["sensor_offset"], 10), p["sigma_e"]
    ),
)


def simulated(model, p, u):
    return np.asarray(qn.simulate(model, p | {"sigma_e": 0.0}, key=jax.random.key(0), inputs=u)[1])


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    data = real_data.read("cascaded_tanks")

    def fit(model, start, fixed):
        # Without process noise the likelihood scores the simulation, and one particle is exact.
        with warnings.catch_warnings(action="ignore"):
            return qn.fit(
                model,
                start,
                data["y_est"],
                inputs=data["u_est"],
                key=jax.random.key(0),
                fixed=["sigma_w", *fixed],
                num_particles=1,
                stderr=False,
            )

    def row(name, model, result):
        errors = [
            simulated(model, result.params, data[f"u_{part}"]) - data[f"y_{part}"]
            for part in ("est", "val")
        ]
        scores = np.sqrt(np.mean(np.square(errors), axis=1))
        return [name, "yes" if result.converged else "no", f"{result.bic:.0f}", *scores]

    given = best = fit(GIVEN, START | {"x0": np.full(2, data["y_est"][0])}, [])
    rows, unused = [row("as given", GIVEN, given)], set() if args.quick else set(EXTENSIONS)
    while unused:  # forward selection by BIC, on the estimation record alone
        trials = {
            name: fit(EXTENDED, EXTENSIONS | best.params, unused - {name})
            for name in sorted(unused)
        }
        print({name: round(trial.bic) for name, trial in trials.items()}, flush=True)
        name = min(trials, key=lambda name: trials[name].bic)
        if trials[name].bic >= best.bic:
            break
        best, unused = trials[name], unused - {name}
        rows.append(row(f"+ `{name}`", EXTENDED, best))
    if not args.quick:  # some extensions help only together
        whole = fit(EXTENDED, EXTENSIONS | given.params, [])
        rows.append(row("all five at once", EXTENDED, whole))
        best = min(best, whole, key=lambda result: result.bic)
    header = ["Model", "Converged", "BIC", "Estimation RMS (V)", "Validation RMS (V)"]
    report.table("tanks", header, rows, args)

    drawing, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
    axes.plot(data["time_s"], data["y_val"], "k", label="measured")
    axes.plot(data["time_s"], simulated(GIVEN, given.params, data["u_val"]), lw=1, label="as given")
    axes.plot(
        data["time_s"],
        simulated(EXTENDED, EXTENSIONS | best.params, data["u_val"]),
        lw=1,
        label="extended",
    )
    axes.set(xlabel="time (s)", ylabel="lower level (V)", title="Validation record")
    axes.legend()
    report.figure("tanks", drawing, args)


if __name__ == "__main__":
    main()
