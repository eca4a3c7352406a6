"""Components, regimes and subjects on real data, and many series at once, in float32."""

import time
import warnings

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import structured

KEY = jax.random.key(0)


def timed(call):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return call(), time.perf_counter() - start


def by_statsmodels(name, y):
    if name == "airline":
        model = sm.tsa.SARIMAX(
            np.diff(y[12:] - y[:-12]), order=(0, 0, 1), seasonal_order=(0, 0, 1, 12)
        )
        return model.fit(disp=False, cov_type="approx")
    model = sm.tsa.UnobservedComponents(y, "llevel", seasonal=12, use_exact_diffuse=True)
    return model.fit(disp=False, cov_type="approx")


def published():
    for case, top in structured.CASES.items():
        given, name = case(), case.__name__
        first = timed(lambda given=given: qn.fit(**given, key=KEY))[1]
        fit, second = timed(lambda given=given: qn.fit(**given, key=KEY))
        peer = "–"
        if name in ("airline", "drivers"):
            peer = timed(lambda n=name, y=given["y"]: by_statsmodels(n, np.asarray(y)))[1]
        yield (
            name.replace("_", " "),
            fit.method,
            f"{fit.log_likelihood - top:+.4f}",
            first,
            second,
            peer,
        )


def with_subjects(count):
    given, random = structured.theophylline(), np.random.default_rng(count)
    frames = [one for _, one in given["y"].groupby("subject")]
    frame = pd.concat(frames[i % 12].assign(subject=i) for i in range(count))
    ka, cl = np.exp(random.normal([0.47, -3.23], [0.65, 0.17], (count, 2)))[frame["subject"]].T
    decay = np.exp(-0.086 * frame["hours"]) - np.exp(-ka * frame["hours"])
    frame["concentration"] = random.normal(
        frame["dose"] * 0.086 * ka * decay / cl / (ka - 0.086), 0.7
    )
    given |= {"y": frame, "inputs": frame}
    qn.fit(**given, key=KEY, max_iterations=2, stderr=False)
    fit, seconds = timed(lambda: qn.fit(**given, key=KEY))
    return count, fit.converged, float(fit.params["omega_ka"]), seconds


def many_series(count):
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(x, p["q"]),
        lambda p, x, t, u: qn.Normal(x, p["r"]),
        {"q": qn.positive, "r": qn.positive},
    )
    random, start = np.random.default_rng(0), {"q": 1.0, "r": 1.0}
    series = random.normal(np.cumsum(random.normal(0, 0.5, (count, 50)), axis=1))
    first = timed(lambda: qn.fit_each(model, start, series, key=KEY))[1]
    together, second = timed(lambda: qn.fit_each(model, start, series, key=KEY))
    qn.fit(model, start, series[0], key=KEY)
    alone, loop = timed(lambda: [qn.fit(model, start, y, key=KEY) for y in series])
    pairs = list(zip(together, alone, strict=True))
    gap = max(abs(a.log_likelihood - b.log_likelihood) for a, b in pairs)
    differ = sum((a.converged, a.warnings) != (b.converged, b.warnings) for a, b in pairs)
    return count, first, second, loop, loop / second, gap, differ


def main():
    args = report.options(__doc__)
    warnings.simplefilter("ignore")
    header = "Series", "Method", "From the maximum", "First fit", "Second fit", "statsmodels"
    report.table("common-models", header, list(published()), args)
    header = "Series", "First call", "Second call", "A loop", "Times as fast", "Largest gap"
    rows = [many_series(20 if args.quick else 500)]
    report.table("fit-each", [*header, "Verdicts that differ"], rows, args)
    rows = [with_subjects(count) for count in ([24] if args.quick else [250, 1000])]
    report.table("subjects", ["Subjects", "Converged", "ω of ka (0.65)", "Seconds"], rows, args)


if __name__ == "__main__":
    main()
