"""Lists the benchmarks, or runs one: `python -m benchmarks NAME --help`."""

import ast
import importlib
import pathlib
import sys

ROOT = pathlib.Path(__file__).parent


def available():
    """Each one's module and summary, read without importing the peers that some need."""
    found = {}
    for path in sorted(ROOT.rglob("*.py")):
        tree = ast.parse(path.read_text())
        if path.stem != "__main__" and any(getattr(n, "name", "") == "main" for n in tree.body):
            module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
            found[path.stem] = module, ast.get_docstring(tree).splitlines()[0]
    return found


def main():
    found = available()
    if len(sys.argv) > 1 and sys.argv[1] in found:
        del sys.argv[0]
        return importlib.import_module(found[sys.argv[0]][0]).main()
    for name, (module, summary) in found.items():
        print(f"{module.split('.')[-2]:14}{name:26}{summary}")
    if len(sys.argv) > 1:
        sys.exit(f"There is no benchmark {sys.argv[1]!r}. Give one of the names above.")


if __name__ == "__main__":
    main()
