"""The cholera model of King, Ionides, Pascual and Bouma (2008), on the data that pypomp ships."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pypomp

import qngp_jax as qn
from benchmarks import report

POMP, SUBSTEPS, DT = pypomp.models.dacca(), 20, 1 / 240
PUBLISHED = {name: float(value) for name, value in POMP.theta.params(as_list=True)[0].items()}
RATES, SPLINES = ("gamma", "m", "epsilon", "sigma", "tau"), ("bs", "omegas")
STAGES = ("R1", "R2", "R3")


def data():
    """Monthly deaths after the first state, and for each month the covariates of its substeps."""
    deaths, table = np.append(np.nan, POMP.ys["deaths"]), POMP.covars
    times = POMP.t0 + DT * np.arange(len(deaths) * SUBSTEPS).reshape(-1, SUBSTEPS)
    u = {name: np.interp(times, table.index, table[name]) for name in table}
    return deaths, {"season": np.stack([u.pop(f"seas{i}") for i in range(1, 7)], axis=-1)} | u


def initial(p, u):
    shares = {name: PUBLISHED[f"{name}_0"] for name in ("S", "I", *STAGES)}
    people = {name: u["pop"][0] * share / sum(shares.values()) for name, share in shares.items()}
    return people | {"deaths": 0.0}


def month(p, x, t, u):
    contact = jnp.exp(p["beta_trend"] * u["trend"] + u["season"] @ p["bs"])
    reservoir, natural = jnp.exp(u["season"] @ p["omegas"]), PUBLISHED["delta"]

    def step(x, draw, i):
        met = x["S"] * x["I"] / u["pop"][i]
        ill = draw(qn.Normal(reservoir[i] * x["S"] + contact[i] * met, p["sigma"] * met * DT**-0.5))
        onward = [p["gamma"] * x["I"], *(3 * p["epsilon"] * x[name] for name in STAGES)]
        flows = {name: onward[k] - onward[k + 1] for k, name in enumerate(STAGES)}
        flows["S"] = u["dpopdt"][i] + natural * u["pop"][i] + onward[3] - ill
        flows["I"] = ill - onward[0] - p["m"] * x["I"]
        people = {k: jnp.maximum(x[k] + DT * (v - natural * x[k]), 0) for k, v in flows.items()}
        return people | {"deaths": x["deaths"] + DT * p["m"] * x["I"]}

    return qn.Simulator(step, x | {"deaths": 0.0}, SUBSTEPS)


def reported(p, x, t, u):
    return qn.Normal(x["deaths"], p["tau"] * x["deaths"] + 1e-6)


# A faster rate would take more people from a stage in one Euler step than it holds.
LIMITS = dict.fromkeys(RATES, qn.positive) | {"epsilon": qn.interval(0, 1 / (3 * DT))}
MODEL = qn.StateSpaceModel(initial, month, reported, LIMITS)
TOP = {name: PUBLISHED[name] for name in (*RATES, "beta_trend")} | {
    name: np.array([PUBLISHED[f"{name}{i}"] for i in range(1, 7)]) for name in SPLINES
}


def judged(params):
    """By pypomp's own filter."""
    own = {f"{name}{i + 1}": params[name][i] for name in SPLINES for i in range(6)}
    own = PUBLISHED | own | {name: params[name] for name in (*RATES, "beta_trend")}
    theta = pypomp.PompParameters(jax.tree.map(float, own))
    POMP.pfilter(10_000, key=jax.random.key(0), theta=theta, reps=3)
    return float(POMP.results()["logLik"].iloc[0])


def speed(y, inputs, args):
    key, struct, names = jax.random.key(0), POMP.to_struct(), POMP.canonical_param_names
    free = POMP.par_trans.to_est(PUBLISHED)
    theta = jnp.array([[free[name] for name in names]])

    def ours(**options):
        return lambda p: qn.log_likelihood(MODEL, p, y, inputs=inputs, key=key, **options)

    def theirs(theta):
        return pypomp.functional.mop(struct, theta, 1000, 0.97, key[None]).sum()

    rivals = {
        "bootstrap, 1,000 particles": (ours(num_particles=1000), TOP),
        "pypomp's MOP, 1,000 particles": (theirs, theta),
    }
    calls = {}
    for name, (function, point) in rivals.items():
        for both in (False, True):
            compiled = jax.jit(jax.value_and_grad(function) if both else function)
            calls[name, both] = lambda compiled=compiled, point=point: compiled(point)
    times = report.warm_seconds(calls, 1 if args.quick else 5)
    rows = [
        [name, f"{-abs(calls[name, False]()):.1f}", times[name, False], times[name, True]]
        for name in rivals
    ]
    report.table("dacca-speed", ["Filter", "Log-likelihood", "Value", "With gradient"], rows, args)


def fit_from_afar(y, inputs, seed):
    signs = np.random.default_rng(seed)
    start = jax.tree.map(lambda v: v * (1 + 0.2 * signs.choice([-1, 1], np.shape(v))), TOP)
    fit = qn.fit(
        MODEL, start, y, inputs=inputs, key=jax.random.key(seed), stderr=False, max_iterations=250
    )
    print(fit, flush=True)
    values, converged = (f"{judged(p):.1f}" for p in (start, fit.params)), fit.converged
    return [seed, *values, fit.method, fit.num_particles, fit.num_evaluations, converged]


def main():
    args = report.options(__doc__, seeds=1)
    warnings.simplefilter("ignore")
    speed(*data(), args)
    if args.seeds and not args.quick:
        rows = report.parallel(fit_from_afar, [(*data(), seed) for seed in range(args.seeds)], args)
        header = [
            "Key",
            "At the start",
            "At the end",
            "Method",
            "Particles",
            "Evaluations",
            "Converged",
        ]
        report.table("dacca-fits", header, rows, args)


if __name__ == "__main__":
    main()
