"""A fitted isolation forest as plain arrays, which a model file can hold safely.

scikit-learn's trees follow their indices without checking them, so a crafted file could make them
read outside their memory. These arrays are checked as they are loaded.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints

_LEAF = -1  # in place of a child


class Forest(NamedTuple):
    """The nodes of all trees in a row. Tree `k` has those from `starts[k]` to `starts[k + 1]`.

    A row goes to a node's `left` child if its `feature` is at most `threshold`, and else to the
    `right` one. A leaf's `path` is its depth plus what its training rows would add to that, as a
    share of an average path: h(x) / c(n) of Liu, Ting and Zhou (2008).
    """

    starts: Ints
    left: Ints
    right: Ints
    feature: Ints
    threshold: Floats
    path: Floats

    @classmethod
    def of(cls, fitted: Any) -> "Forest":
        """Take the trees of a fitted `sklearn.ensemble.IsolationForest`."""
        trees = [each.tree_ for each in fitted.estimators_]
        starts = np.cumsum([0, *(tree.node_count for tree in trees)], dtype=np.int64)
        usual_path = _average_path(np.array(fitted.max_samples_))
        left, right, feature, path = [], [], [], []
        for tree, start, columns in zip(trees, starts, fitted.estimators_features_, strict=False):
            inner = tree.children_left != _LEAF
            left.append(np.where(inner, start + tree.children_left, _LEAF))
            right.append(np.where(inner, start + tree.children_right, _LEAF))
            own = np.where(inner, tree.feature, 0)
            # A tree that saw only some of the features numbers them in its own way.
            feature.append(columns[own] if len(columns) < fitted.n_features_in_ else own)
            depth = tree.compute_node_depths() - 1 + _average_path(tree.n_node_samples)
            path.append(depth / usual_path if usual_path else np.ones(tree.node_count))
        return cls(
            starts,
            np.concatenate(left).astype(np.int64),
            np.concatenate(right).astype(np.int64),
            np.concatenate(feature).astype(np.int64),
            np.concatenate([tree.threshold for tree in trees]),
            np.concatenate(path),
        )

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Forest":
        """Rebuild a forest from a model file. Every walk must stay within its tree, and end."""
        starts = _indices(stored["starts"], -1)
        if len(starts) < 2 or starts[0] != 0 or (np.diff(starts) <= 0).any():
            raise ValueError("the forest's trees do not follow each other")
        count = int(starts[-1])
        left, right, feature = (_indices(stored[k], count) for k in ("left", "right", "feature"))
        nodes, ends = np.arange(count), np.repeat(starts[1:], np.diff(starts))
        inner = (np.minimum(left, right) > nodes) & (np.maximum(left, right) < ends)
        if not (inner | (left == _LEAF)).all() or (feature < 0).any():
            raise ValueError("a node of the forest points outside its tree")
        threshold, path = (shaped(stored[key], count) for key in ("threshold", "path"))
        return cls(starts, left, right, feature, threshold, path)

    def scores(self, rows: Floats) -> Floats:
        """The anomaly score 2^-E[h(x) / c(n)], which is minus scikit-learn's `score_samples`."""
        rows = np.ascontiguousarray(rows, dtype=np.float32)  # as the trees were grown
        if rows.ndim != 2 or self.feature.max() >= rows.shape[1]:
            raise ValueError("the forest reads a feature that the rows do not have")
        return np.asarray(2.0 ** -_mean_paths(rows, *self))


def _indices(stored: Any, length: int) -> Ints:
    values = shaped(stored, length)
    if (values != np.rint(values)).any() or (np.abs(values) > 2**40).any():
        raise ValueError("the forest's indices are not whole numbers")
    return np.asarray(values, dtype=np.int64)


def _average_path(rows: Ints) -> Floats:
    """c(n): the mean depth at which a random tree isolates one of n rows."""
    many = np.maximum(rows, 3)
    depth = 2 * (np.log(many - 1) + np.euler_gamma) - 2 * (many - 1) / many
    return np.where(rows > 2, depth, rows - 1.0)


@compiled()
def _mean_paths(
    rows: Floats,
    starts: Ints,
    left: Ints,
    right: Ints,
    feature: Ints,
    threshold: Floats,
    path: Floats,
) -> Floats:
    totals = np.zeros(len(rows))
    for root in starts[:-1]:
        for t in range(len(rows)):
            node = root
            while left[node] != _LEAF:
                node = left[node] if rows[t, feature[node]] <= threshold[node] else right[node]
            totals[t] += path[node]
    return totals / (len(starts) - 1)
