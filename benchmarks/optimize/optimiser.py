"""`qngp` with its defaults against tuned first-order methods, L-BFGS and the paper's algorithm."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems
from benchmarks.cases.problems import BUDGET

NUM_SEEDS = 20
NEAR = 100  # times the final noise limit
CHECKPOINTS = np.unique([*np.geomspace(5, BUDGET, 30).astype(int), 50, 200])
PROBLEMS = problems.ALL | {"mlp": problems.mlp}
# Units of the parameters and of the objective, a shift of the objective, and the precision.
UNITS = {
    "as given": (1.0, 1.0, 0.0, "float64"),
    "x × 1e-4": (1e-4, 1.0, 0.0, "float64"),
    "x × 1e4": (1e4, 1.0, 0.0, "float64"),
    "f × 1e-4": (1.0, 1e-4, 0.0, "float64"),
    "f × 1e4": (1.0, 1e4, 0.0, "float64"),
    "f + 1e6": (1.0, 1.0, 1e6, "float64"),
    "float32": (1.0, 1.0, 0.0, "float32"),
}


def over_seeds(run, *args, count=NUM_SEEDS):
    """`run(start_key, key, *args)` for each seed. A run that is not finite scores infinity."""
    found = np.array([run(*jax.random.split(jax.random.key(seed)), *args) for seed in range(count)])
    return np.where(np.isfinite(found), found, np.inf)


def minimizer(problem, optimizer=None):
    """The evaluations that `minimize` needs to score NEAR, then its scores at the checkpoints.

    A large problem has its last score alone.
    """

    @functools.partial(jax.jit, static_argnums=5)
    def run(start_key, key, x_unit=1.0, f_unit=1.0, shift=0.0, dtype="float64"):
        def fun(z, key):
            value, gradient = problem.sample(z / x_unit, key)
            return f_unit * value + shift, f_unit / x_unit * gradient

        def scores(points):
            return jax.vmap(problem.score)(points.astype(float) / x_unit)

        start = (x_unit * problem.start(start_key)).astype(dtype)
        result = qn.minimize(fun, start, key=key, has_gradient=True, optimizer=optimizer)
        last, spent = scores(result.params[None]), result.trace.num_evaluations
        if result.trace.params is None:
            return jnp.append(np.inf, last)
        course = scores(result.trace.params)
        rows = jnp.sum((spent[None] > 0) & (spent[None] <= CHECKPOINTS[:-1, None]), axis=1)
        needed = jnp.min(jnp.where((spent > 0) & (course < NEAR), spent, np.inf))
        return jnp.concatenate([needed[None], course[jnp.maximum(rows - 1, 0)], last])

    return run


def stepper(problem, build, searches=False):
    """Scores of the last iterate, of the later half's mean, and of a schedule-free average."""

    @jax.jit
    def run(start_key, key, setting):
        optimizer, x = optax.with_extra_args_support(build(setting)), problem.start(start_key)

        def step(carry):
            x, state, spent, count, total, curve = carry
            gradient_key, trial_key = jax.random.split(jax.random.fold_in(key, spent))
            value, gradient = problem.sample(x, gradient_key)
            extra = {"value": value, "grad": gradient, "value_fn": measured(problem, trial_key)}
            updates, state = optimizer.update(gradient, state, x, **extra if searches else {})
            x, late = x + updates, spent >= BUDGET // 2
            spent = jnp.asarray(searches(state, spent) if searches else spent + 1, int)
            if x.size <= 100:
                curve = jnp.where((spent <= CHECKPOINTS)[:, None], x[None], curve)
            return x, state, spent, count + late, total + jnp.where(late, x, 0), curve

        curve = jnp.tile(x, (len(CHECKPOINTS) if x.size <= 100 else 1, 1))
        start = (x, optimizer.init(x), 0, 0, 0 * x, curve)
        x, state, _, count, total, curve = jax.lax.while_loop(lambda c: c[2] < BUDGET, step, start)
        if isinstance(state, optax.contrib.ScheduleFreeState):
            x = optax.contrib.schedule_free_eval_params(state, x)
        return jax.vmap(problem.score)(jnp.vstack([curve[:-1], x, total / count]))

    return run


def measured(problem, key):
    """The noisy value, with the noisy gradient as its derivative. Each point has its own noise."""

    def sample(x):
        bits = jax.lax.bitcast_convert_type(x.sum(), jnp.uint64)
        return problem.sample(x, jax.random.fold_in(key, (bits ^ (bits >> 32)).astype("uint32")))

    def value_fn(x):
        value, gradient = sample(jax.lax.stop_gradient(x))
        return value + gradient @ (x - jax.lax.stop_gradient(x))

    return value_fn


def best_of(run, settings, num_seeds):
    """The index and curves of the best setting, ending on the better of the last and the mean."""
    trials = np.array([over_seeds(run, setting, count=num_seeds) for setting in settings])
    medians = np.median(trials[:, :, -2:], axis=1)
    best, ending = np.unravel_index(np.argmin(medians), medians.shape)
    return best, np.delete(trials[best], -1 - ending, axis=1)


def tuned(run, rates, num_seeds, num_finer):
    """A coarse grid on a few seeds, then a fine one on the very seeds that are reported."""
    best, _ = best_of(run, rates, 1 + num_seeds // 5)
    assert 0 < best < len(rates) - 1, f"widen the grid: {rates[best]}"
    return best_of(run, np.geomspace(rates[best - 1], rates[best + 1], num_finer), num_seeds)[1]


def cosine(rate):
    return lambda count: rate * optax.cosine_decay_schedule(1.0, BUDGET)(count)


def paper(problem):
    """Algorithm 2 with the true noise; a setting is the prior mean, V and ε as a share of μ."""
    keys = jax.random.split(jax.random.key(0), 1000)
    noise = np.cov(jax.vmap(problem.sample, (None, 0))(problem.start(keys[0]), keys)[1].T)

    def build(setting):
        mean, v, share = setting
        return qn.qngp(
            prior_mean=mean,
            kernel=qn.SquaredExponential(100 * mean**2, v),
            gradient_noise=noise,
            min_curvature=share * mean,
            memory=5,
            decay_after=50,
            search_until=100,
            safeguards=False,
        )

    return stepper(problem, build, lambda state, _: state.count + state.num_trials)


def rivals(name, num_seeds):
    problem, rates, num_finer = PROBLEMS[name](), 10 ** np.arange(-7, 2.6, 0.5), 9
    if name == "mlp":
        rates, num_finer = 10 ** np.arange(-2.5, 1.1, 0.5), 3
    found = {}
    builders = {
        "Adam": lambda rate: optax.adam(cosine(rate)),
        "SGD": lambda rate: optax.sgd(cosine(rate)),
        "schedule-free": lambda rate: optax.contrib.schedule_free_adamw(rate, warmup_steps=50),
    }
    for method, build in builders.items():
        found[method] = tuned(stepper(problem, build), rates, num_seeds, num_finer)
    lbfgs = stepper(
        problem,
        lambda _: optax.lbfgs(),
        lambda state, spent: spent + 1 + state[2].info.num_linesearch_steps,
    )
    found["L-BFGS"] = best_of(lbfgs, [0.0], num_seeds)[1]
    if name == "mlp":
        plain = stepper(problem, optax.adam)
        found["Adam at 1e-3"] = over_seeds(plain, 1e-3, count=num_seeds)[:, :1]
    return found


def compare(name):
    run, num_seeds = minimizer(PROBLEMS[name]()), 5 if name == "mlp" else NUM_SEEDS
    found = {"qngp": over_seeds(run, count=num_seeds)[:, 1:]} | rivals(name, num_seeds)
    print(name, {method: cell(curves[:, -1]) for method, curves in found.items()}, flush=True)
    if name not in problems.STANDARD:
        return found, None
    return found, [over_seeds(run, *units) for units in UNITS.values()]


def by_the_paper(name):
    settings = list(itertools.product([1.0, 1e2, 1e4], [1e-2, 1.0], [1e-2, 1.0]))
    return best_of(paper(PROBLEMS[name]()), settings, 1 if name == "quadratic30" else 5)[1]


def cell(scores):
    return f"{report.cell(np.median(scores))} / {report.cell(np.max(scores))}"


def main():
    args = report.options(__doc__, network=False)
    jax.config.update("jax_enable_x64", True)
    if args.network:
        found = compare("mlp")[0]
        report.table("network", list(found), [[cell(v[:, -1]) for v in found.values()]], args)
        return
    names = ["rosenbrock2"] if args.quick else list(problems.ALL)
    standard = [name for name in problems.STANDARD if name in names]
    runs = dict(
        zip(names, report.parallel(compare, [(name,) for name in names], args), strict=True)
    )
    results = {name: runs[name][0] for name in PROBLEMS if name in names}
    rows = [[name, *(cell(found[:, -1]) for found in runs[name][1])] for name in standard]
    report.table("units", ["Problem", *UNITS], rows, args)
    needed = [np.median(runs[name][1][0][:, 0]) for name in standard]
    report.table("fast-start", [*standard, "Geometric mean"], [[*needed, gmean(needed)]], args)
    for name, curves in zip(
        standard, report.parallel(by_the_paper, [(name,) for name in standard], args), strict=True
    ):
        results[name]["paper"] = curves
    methods = list(results["rosenbrock2"])
    rows = [
        [name, *(cell(found[m][:, -1]) if m in found else "–" for m in methods)]
        for name, found in results.items()
    ]
    report.table("optimiser", ["Problem", *methods], rows, args)


if __name__ == "__main__":
    main()
