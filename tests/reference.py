"""The paper's equations in plain NumPy and SciPy. Nothing here uses the package."""

import numpy as np
import scipy.integrate
import scipy.linalg


def lower_triangle(n):
    return [(row, column) for column in range(n) for row in range(column, n)]


def duplication_matrix(n):
    """vec(H) = D vech(H)."""
    matrix = np.zeros((n * n, n * (n + 1) // 2))
    for k, (row, column) in enumerate(lower_triangle(n)):
        matrix[column * n + row, k] = matrix[row * n + column, k] = 1
    return matrix


def vech(matrix):
    return np.array([matrix[index] for index in lower_triangle(len(matrix))])


def adaptive(function):
    return scipy.integrate.quad_vec(function, 0, 1, epsabs=1e-11, epsrel=1e-11)[0]


def at_start(function):
    return function(0.0)


def fixed_rule(function, rule=np.polynomial.legendre.leggauss(16)):  # noqa: B008
    return sum(w / 2 * function((t + 1) / 2) for t, w in zip(*rule, strict=True))


def posterior(x, iterates, gradients, mean, kernel, noise, integrate=adaptive, direct=()):
    """`mean(x)` and `kernel(x, z)` give matrices; `direct` holds (point, Hessian, covariance)."""
    n = len(x)
    duplication = duplication_matrix(n)
    steps = np.diff(iterates, axis=0)
    rows = [
        (
            np.kron(s[None], np.eye(n)) @ duplication,
            lambda f, start=start, s=s: integrate(lambda t: f(start + t * s)),
            y,
        )
        for start, s, y in zip(iterates, steps, np.diff(gradients, axis=0), strict=False)
    ]
    width = duplication.shape[1]
    rows += [(np.eye(width), lambda f, z=z: f(z), vech(h)) for z, h, _ in direct]
    if not rows:
        return mean(x), kernel(x, x)
    count = len(steps)
    band = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    gram = scipy.linalg.block_diag(np.kron(band, noise), *(r for _, _, r in direct))

    def block(first, second):
        return first[0] @ first[1](lambda a: second[1](lambda b: kernel(a, b))) @ second[0].T

    gram = gram + np.block([[block(a, b) for b in rows] for a in rows])
    cross = np.hstack([average(lambda z: kernel(x, z)) @ d.T for d, average, _ in rows])
    residual = np.hstack([y - d @ average(lambda z: vech(mean(z))) for d, average, y in rows])
    h = vech(mean(x)) + cross @ np.linalg.solve(gram, residual)
    return (duplication @ h).reshape(n, n), kernel(x, x) - cross @ np.linalg.solve(gram, cross.T)


def squared_exponential(m, v):
    return lambda x, z: m * np.exp(-(x - z) @ v @ (x - z) / 2)


def matern52(m, v):
    def kernel(x, z):
        r = np.sqrt(5 * (x - z) @ v @ (x - z))
        return m * (1 + r + r**2 / 3) * np.exp(-r)

    return kernel


def algorithm_2(x, value, gradient, steps, *, mean, kernel, noise, p, epsilon, c, rho, xi, tau):
    """`value(x, k)` and `gradient(x, k)` are the measurements at step k. Returns the iterates."""
    iterates, gradients = [x], []
    for k in range(1, steps + 1):
        f, g = value(x, k), gradient(x, k)
        seen = np.array(gradients[-p - 2 :]).reshape(-1, len(x))
        path = np.array(iterates[:-1][-p - 2 :]).reshape(-1, len(x))
        hessian = posterior(x, path, seen, mean, kernel, noise, fixed_rule)[0]
        shift = epsilon - min(0, np.linalg.eigvalsh(hessian)[0])
        direction = -np.linalg.solve(hessian + shift * np.eye(len(x)), g)
        alpha, i = min(1, xi / k), 1
        while i <= tau - k and value(x + alpha * direction, k) > f + c * alpha * g @ direction:
            alpha, i = rho * alpha, i + 1
        x = x + alpha * direction
        iterates.append(x)
        gradients.append(g)
    return np.array(iterates)
