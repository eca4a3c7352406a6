"""Runs the tutorial, and stores its figures."""

import re

import matplotlib.pyplot as plt

from benchmarks import report


def main():
    args, page = report.options(__doc__), (report.DOCS / "tutorial.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    for name, number in zip(
        re.findall(r"figures/(\S+)\.png", page), plt.get_fignums(), strict=True
    ):
        report.figure(name, plt.figure(number), args)


if __name__ == "__main__":
    main()
