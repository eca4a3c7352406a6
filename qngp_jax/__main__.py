"""Simulates a stochastic-volatility series and fits it: `python -m qngp_jax`."""

import jax

import qngp_jax as qn


def main() -> None:
    model = qn.models.stochastic_volatility()
    truth = {"phi": 0.9, "sigma": 0.5, "beta": 0.7}
    data_key, fit_key = jax.random.split(jax.random.key(0))
    _, y = qn.simulate(model, truth, key=data_key, num_steps=500)
    print("Fitting x' = phi x + sigma v, y = beta exp(x / 2) e to 500 simulated observations.\n")
    fit = qn.fit(model, {"phi": 0.5, "sigma": 1.0, "beta": 1.0}, y, key=fit_key)
    print(fit.summary())
    print("\nTrue values: " + ", ".join(f"{name} = {truth[name]}" for name in fit.names))


if __name__ == "__main__":
    main()
