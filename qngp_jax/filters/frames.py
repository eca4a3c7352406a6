"""Results with rows, as pandas tables with a column for each named number."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    import pandas


def columns(tree: Any, plain: str = "") -> dict[str, np.ndarray]:
    """Of a pytree with rows. `plain` names a bare array. Names that begin with _ are left out."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, leaf = (
            jax.tree_util.keystr(path, simple=True, separator=".") or plain,
            np.asarray(leaf),
        )
        for index in () if name.startswith("_") else np.ndindex(leaf.shape[1:]):
            found[f"{name}[{','.join(map(str, index))}]" if index else name] = leaf[(..., *index)]
    return found


def of_band(fields: dict[str, Any], plain: str) -> dict[str, np.ndarray]:
    """The mean has each number's name, and the other fields follow it. One bare number has none."""
    each = {field: columns(tree, plain) for field, tree in fields.items()}
    if list(each["mean"]) == [plain]:
        return {field: own[plain] for field, own in each.items()}
    return {
        name if field == "mean" else f"{name}_{field}": own[name]
        for name in each["mean"]
        for field, own in each.items()
    }


def frame(found: dict[str, Any], index: Any, name: str) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas: pip install pandas") from error
    return pandas.DataFrame(found, None if index is None else pandas.Index(index)).rename_axis(name)


@jax.tree_util.register_pytree_node_class
class BySeries(list[Any]):
    """A list with a result for each series, each with its `id`."""

    def to_frame(self) -> "pandas.DataFrame":
        """Their tables, one below the other, by id and then by their own index."""
        tables = [one.to_frame() for one in self]
        import pandas  # which is there, since they have used it

        ids = [i if one.id is None else one.id for i, one in enumerate(self)]
        labels = pandas.Index(ids, tupleize_cols=False).repeat(list(map(len, tables)))
        found = pandas.concat(tables)
        return found.set_index([labels.rename("id"), found.index])

    def tree_flatten(self) -> tuple[list[Any], None]:
        return list(self), None

    @classmethod
    def tree_unflatten(cls, _: None, items: Any) -> "BySeries":
        return cls(items)
