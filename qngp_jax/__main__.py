"""Simulates counts, fits them and forecasts: `python -m qngp_jax`."""

import jax
import jax.numpy as jnp

import qngp_jax as qn


def main() -> None:
    model = qn.StateSpaceModel(
        initial=lambda p: qn.Normal(0.0, 1.0),
        transition=lambda p, x, t, u: qn.Normal(p["phi"] * x, p["sigma"]),
        observation=lambda p, x, t, u: qn.Poisson(p["rate"] * jnp.exp(x)),
        constraints={"phi": qn.interval(-1, 1), "sigma": qn.positive, "rate": qn.positive},
    )
    truth = {"phi": 0.8, "sigma": 0.4, "rate": 5.0}
    _, y = qn.simulate(model, truth, key=jax.random.key(0), num_steps=200)
    print("200 simulated counts with the mean rate · exp(x), where x' = phi x + sigma · noise.")
    print("True values: " + ", ".join(f"{name} = {value}" for name, value in truth.items()))
    print("Fitting them, which is mostly compiling.\n", flush=True)
    fit = qn.fit(model, {"phi": 0.0, "sigma": 1.0, "rate": 1.0}, y, key=jax.random.key(1))
    print(fit, end="\n\n")
    print(fit.derived(lambda p: {"half-life": jnp.log(0.5) / jnp.log(p["phi"])}), flush=True)
    ahead = fit.forecast(num_steps=3)
    assert not isinstance(ahead, list)
    print(f"\nThe last count was {y[-1]}. The next three, with 95% bands:")
    for mean, lower, upper in zip(ahead.mean, ahead.lower, ahead.upper, strict=True):
        print(f"{mean:6.1f}   {lower:.0f} to {upper:.0f}")


if __name__ == "__main__":
    main()
