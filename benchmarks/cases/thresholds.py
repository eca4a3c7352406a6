"""Every comparison with a constant in the course of a fit, which can be watched or held fixed.

As a pytest plugin it counts each test's answers, into the folder that `QNGP_THRESHOLDS` names.
Where that holds a plan for a test, it repeats the test with each threshold in the plan held.
"""

import ast
import collections
import contextlib
import gc
import hashlib
import importlib
import json
import os
import pathlib
import time
import types

import numpy as np
import pytest

PACKAGE = pathlib.Path(__file__).resolve().parents[2] / "qngp_jax"
PLACES = "identify/phases identify/verdict identify/search/* identify/climbers/* policy/*"
PLACES += " identify/uncertainty/*"


class Hangs(BaseException):
    pass


class _Watch:
    held = None  # a threshold's name, and its answer
    deadline = np.inf
    seen = collections.Counter()  # the same pairs, as the comparisons gave them


def _compared(name, answer):
    if time.monotonic() > _Watch.deadline:
        raise Hangs
    _Watch.seen.update((name, bool(own)) for own in np.unique(answer))
    if _Watch.held is None or _Watch.held[0] != name:
        return answer
    return answer | True if _Watch.held[1] else answer & False


def _is_constant(node):
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float) and node.value not in (0, 1)
    name = getattr(node, "id", getattr(node, "attr", ""))
    return name.isupper() and name != "T"


class _Marker(ast.NodeTransformer):
    def __init__(self, module):
        self.place, self.names = module, []

    def visit_FunctionDef(self, node):
        outer, self.place = self.place, f"{self.place}.{node.name}"
        self.generic_visit(node)
        self.place = outer
        return node

    def visit_Compare(self, node):
        is_order = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        if not is_order or not any(map(_is_constant, ast.walk(node))):
            return node
        self.names.append(name := f"{self.place}: {ast.unparse(node)}")
        call = ast.Call(ast.Name("_compared", ast.Load()), [ast.Constant(name), node], [])
        return ast.fix_missing_locations(ast.copy_location(call, node))


def _codes(code):
    yield (code.co_filename, code.co_qualname, code.co_firstlineno), code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


def marked():
    """Puts the marks into the code of this process, and gives the thresholds' names."""
    names, codes = [], {}
    for path in (path for place in PLACES.split() for path in sorted(PACKAGE.glob(f"{place}.py"))):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        module, marker = importlib.import_module(".".join(parts)), _Marker(parts[-1])
        tree, module._compared = marker.visit(ast.parse(path.read_text())), _compared
        codes.update(_codes(compile(tree, module.__file__, "exec")))
        names += marker.names
    for function in (item for item in gc.get_objects() if type(item) is types.FunctionType):
        function.__code__ = codes.get(next(_codes(function.__code__))[0], function.__code__)
    return list(dict.fromkeys(names))


@contextlib.contextmanager
def holding(held=None, seconds=np.inf):
    """Gives a list that in the end gains each threshold, answer and count."""
    _Watch.held, _Watch.deadline, counts = held, time.monotonic() + seconds, []
    _Watch.seen.clear()
    try:
        yield counts
    finally:
        counts += [[*pair, count] for pair, count in _Watch.seen.items()]
        _Watch.held, _Watch.deadline = None, np.inf


def record(folder, kind, *about):
    """The file for one piece of the study."""
    (place := pathlib.Path(folder) / kind).mkdir(parents=True, exist_ok=True)
    return place / f"{hashlib.sha256(json.dumps(about).encode()).hexdigest()[:16]}.json"


def _fails(item, held, patience):
    with holding(held, patience):
        try:
            item.obj(**{name: item.funcargs[name] for name in item._fixtureinfo.argnames})
        except (Exception, Hangs, pytest.fail.Exception):
            return True
    return False


def pytest_collection_finish():
    marked()


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    folder, test, began = os.environ["QNGP_THRESHOLDS"], pyfuncitem.nodeid, time.process_time()
    with holding() as counts:
        result = yield
    seconds, plan = time.process_time() - began, record(folder, "plans", test)
    if not (counted := record(folder, "counts", test)).exists():
        counted.write_text(json.dumps([test, seconds, counts]))
    for held in json.loads(plan.read_text()) if plan.exists() else ():
        if not record(folder, "failures", held).exists():
            # A test that cannot be repeated as it is proves nothing.
            if _fails(pyfuncitem, held, 20 + 3 * seconds) and not _fails(pyfuncitem, None, np.inf):
                record(folder, "failures", held).write_text(json.dumps(test))
            record(folder, "tries", held, test).touch()
    return result
