"""One Kalman update of four states and two readings, beside cuthbert's, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from cuthbertlib.kalman import filtering

import qngp_jax as qn
from benchmarks import report

MOVE, SEE = jnp.kron(jnp.array([[1, 0.1], [0, 0.99]]), jnp.eye(2)), jnp.eye(2, 4)


def main():
    args, key = report.options(__doc__), jax.random.key(0)
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(4), 1.0),
        lambda p, x, t, u: qn.Normal(MOVE @ x, p["q"]),
        lambda p, x, t, u: qn.Normal(SEE @ x, p["r"]),
    )
    params = {"q": 0.1, "r": 0.5}
    y = qn.simulate(model, params, key=key, num_steps=100 if args.quick else 10_000)[1]
    online = qn.online_filter(model, params)

    def ours(state, row):
        state, now = online.update(state, row)
        return state, (now.mean, now.log_likelihood)

    def theirs(state, row):
        (mean, root), term = filtering.update(*state, SEE, jnp.zeros(2), 0.5 * jnp.eye(2), row)
        return filtering.predict(mean, root, MOVE, jnp.zeros(4), 0.1 * jnp.eye(4)), (mean, term)

    pairs = {"qngp_jax": (ours, online.init(key)), "cuthbert": (theirs, (jnp.zeros(4), jnp.eye(4)))}
    scans, singles, rows = {}, {}, list(y[:1000])
    for name, (step, first) in pairs.items():
        whole, one = jax.jit(lambda s, y, step=step: jax.lax.scan(step, s, y)[1]), jax.jit(step)
        scans[name] = lambda whole=whole, first=first: whole(first, y)
        singles[name] = lambda one=one, first=first: [one(first, row) for row in rows]
    np.testing.assert_allclose(*(scan()[1].sum() for scan in scans.values()), rtol=1e-3)
    table = [
        [label, *(1e6 * seconds / count for seconds in report.warm_seconds(calls, 9).values())]
        for label, calls, count in (
            ("in a scan", scans, len(y)),
            ("from Python", singles, len(rows)),
        )
    ]
    report.table("online", ["µs for an update", *pairs], table, args)


if __name__ == "__main__":
    main()
