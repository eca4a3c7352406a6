"""The speed-up from spreading eight filters over two CPU devices."""

import jax

from benchmarks import report
from benchmarks.filters import filter_speed


def main():
    args = report.options(__doc__)
    jax.config.update("jax_num_cpu_devices", 2)
    case = filter_speed.VOLATILITY
    y = filter_speed.data(case, 100 if args.quick else 1000)
    meshes = {"One device (ms)": None, "Two devices (ms)": jax.make_mesh((2,), ("i",))}
    calls = {
        name: filter_speed.bound(
            filter_speed.ours(case, y, 1000, num_replicates=8, mesh=mesh), case[1], True
        )
        for name, mesh in meshes.items()
    }
    one, two = report.warm_seconds(calls, 9).values()
    report.table("devices", [*meshes, "Speed-up"], [[1e3 * one, 1e3 * two, one / two]], args)


if __name__ == "__main__":
    main()
