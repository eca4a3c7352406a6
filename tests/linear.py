"""Linear-Gaussian cases, solved exactly by conditioning one large normal vector in NumPy."""

import jax
import numpy as np
import scipy.linalg
import scipy.stats

import qngp_jax as qn

SCALAR = qn.StateSpaceModel(
    initial=lambda p: qn.Normal(p["m"], 1.0),
    transition=lambda p, x, t, u: qn.Normal(p["a"] * x, p["q"]),
    observation=lambda p, x, t, u: qn.Normal(x, p["r"]),
    constraints={"a": qn.interval(-1, 1), "q": qn.positive, "r": qn.positive},
)
SCALAR_PARAMS = {"a": 0.8, "m": 0.5, "q": 0.6, "r": 0.7}
VECTOR = qn.models.linear_gaussian()
VECTOR_PARAMS = {
    "A": np.array([[0.7, 0.2], [-0.3, 0.5]]),
    "B": np.array([[1.0], [0.3]]),
    "C": np.array([[1.0, 0.2], [0.0, 0.8]]),
    "D": np.array([[0.5], [0.0]]),
    "Q": np.array([[0.5, 0.1], [0.1, 0.4]]),
    "R": np.array([[1.0, 0.4], [0.4, 0.8]]),
}


def as_matrices(p):
    if "A" in p:
        return p
    matrices = {"A": p["a"], "C": 1.0, "Q": p["q"] ** 2, "R": p["r"] ** 2}
    return {name: np.full((1, 1), value) for name, value in matrices.items()} | {"m0": [p["m"]]}


def joint(p, num_steps, u=None):
    """The mean and covariance of all states followed by all observations."""
    p = as_matrices(p)
    n, eye = len(p["A"]), np.eye(num_steps)
    spread = np.linalg.inv(np.eye(n * num_steps) - np.kron(np.eye(num_steps, k=-1), p["A"]))
    drive = np.zeros((num_steps - 1, n)) if u is None else u[:-1] @ p["B"].T
    mean = spread @ np.append(p.get("m0", np.zeros(n)), drive)
    states = spread @ scipy.linalg.block_diag(np.eye(n), np.kron(eye[1:, 1:], p["Q"])) @ spread.T
    both = np.vstack([np.eye(len(mean)), np.kron(eye, p["C"])])
    mean, covariance = both @ mean, both @ states @ both.T
    mean[len(states) :] += 0 if u is None else (u @ p["D"].T).ravel()
    covariance[len(states) :, len(states) :] += np.kron(eye, p["R"])
    return mean, (covariance + covariance.T) / 2


def data(p, num_steps, u=None, seed=0):
    mean, covariance = joint(p, num_steps, u)
    width = len(as_matrices(p)["C"])
    y = np.random.default_rng(seed).multivariate_normal(mean, covariance)[-num_steps * width :]
    return y.reshape(num_steps, width) if "A" in p else y


def _observed(y, size):
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    return size - y.size + seen, y.ravel()[seen]


def log_likelihood(p, y, u=None):
    mean, covariance = joint(p, len(y), u)
    rows, values = _observed(y, len(mean))
    return scipy.stats.multivariate_normal.logpdf(
        values, mean[rows], covariance[np.ix_(rows, rows)]
    )


def conditional(p, y, u=None):
    """The mean and covariance of everything in `joint`, given what is not NaN in y."""
    mean, covariance = joint(p, len(y), u)
    rows, values = _observed(y, len(mean))
    gain = np.linalg.solve(covariance[np.ix_(rows, rows)], covariance[rows]).T
    return mean + gain @ (values - mean[rows]), covariance - gain @ covariance[rows]


def flat(tree):
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflat(vector, like):
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))


def slope(function, p, step=1e-5):
    centre = flat(p)
    changes = [
        function(unflat(centre + d, p)) - function(unflat(centre - d, p))
        for d in step * np.eye(len(centre))
    ]
    return np.array(changes) / (2 * step)
