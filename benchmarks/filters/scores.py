"""The bias, spread and time of each score, on a linear model whose exact score is known."""

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report

MODEL = qn.StateSpaceModel(
    lambda p: qn.Normal(0.0, 1.0),
    lambda p, x, t, u: qn.Normal(p[0] * x, p[1]),
    lambda p, x, t, u: qn.Normal(x, p[2]),
)
PARAMS = np.array([0.95, 0.3, 1.0])
SCORES = {
    "`backward`": {"score": "backward"},
    "`paths`": {"score": "paths"},
    "`marginal`, 100 particles": {"score": "marginal", "num_particles": 100},
    "`pathwise`": {"score": "pathwise"},
    "`pathwise`, discount 0.9": {"score": "pathwise", "discount": 0.9},
}


def column(num_steps, repeats):
    y = qn.simulate(MODEL, PARAMS, key=jax.random.key(0), num_steps=num_steps)[1]

    def exact(p):
        return qn.kalman_filter(MODEL, p, y).log_likelihood

    # Errors are given as the shift that they cause in the estimate, in standard errors.
    values, vectors = np.linalg.eigh(jax.jit(jax.hessian(exact))(PARAMS))
    whitening, truth = vectors / np.sqrt(np.abs(values)), jax.jit(jax.grad(exact))(PARAMS)
    for options in SCORES.values():
        score = jax.jit(
            jax.grad(lambda p, key, o=options: qn.log_likelihood(MODEL, p, y, key=key, **o))
        )
        keys = jax.random.split(jax.random.key(1), repeats)
        errors = (jnp.stack([score(PARAMS, key) for key in keys]) - truth[None]) @ whitening
        bias, spread = np.sqrt(np.mean(errors.mean(0) ** 2)), np.sqrt(errors.var(0, ddof=1).mean())
        seconds = np.median(
            [report.seconds(lambda s=score, k=key: s(PARAMS, k)) for key in keys[:3]]
        )
        chance = spread / repeats**0.5
        yield f"{bias:.2f} ({chance:.2f}) / {spread:.2f} / {report.cell(1e3 * seconds)}"


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    sizes = {100: 10} if args.quick else {100: 200, 1000: 60, 10_000: 12}
    columns = [list(column(*size)) for size in sizes.items()]
    report.table(
        "scores",
        ["Score", *(f"T = {size:,}" for size in sizes)],
        zip(SCORES, *columns, strict=True),
        args,
    )


if __name__ == "__main__":
    main()
