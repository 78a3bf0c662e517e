"""Extremely randomised trees. scikit-learn grows them, and they are kept as plain arrays so that they can be stored."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Ints

_MOST_LEAVES = 400
"""A leaf holds enough rows to keep a tree to about this many, which bounds the size of a model."""
DEEPEST = 24
_FEWEST_LEAF_ROWS, _MOST_INPUTS_TRIED = 3, 40
"""Each split tries half of the inputs, up to the second number. Both are tuned."""


@dataclass(frozen=True, eq=False)
class Forest:
    """The nodes of all trees, one after another. A leaf is its own child."""

    roots: Ints
    columns: Ints
    thresholds: Floats
    children: Ints
    values: Floats

    @classmethod
    def grow(cls, x: Floats, y: Floats, trees: int, seed: int) -> "Forest":
        """Grow trees whose splits suit the first column of `y`. Every leaf holds the means of all of its columns."""
        from sklearn.tree import ExtraTreeRegressor  # forecasting must not wait for scikit-learn to load

        narrow, state = np.asfortranarray(x, np.float32), np.random.RandomState(seed)
        leaf_rows = max(_FEWEST_LEAF_ROWS, len(x) // _MOST_LEAVES)
        tried = min(max(x.shape[1] // 2, 1), _MOST_INPUTS_TRIED)
        parts, roots = [], [0]
        for _ in range(trees):
            grower = ExtraTreeRegressor(
                min_samples_leaf=leaf_rows, max_features=tried, max_depth=DEEPEST, random_state=state
            )
            tree = grower.fit(narrow, y[:, 0].copy(), check_input=False).tree_
            leaves, nodes = tree.apply(np.ascontiguousarray(narrow)), tree.node_count
            sums = np.column_stack([np.bincount(leaves, column, nodes) for column in y.T])
            children = np.column_stack([tree.children_left, tree.children_right])
            children = np.where(children < 0, np.arange(nodes)[:, None], children) + roots[-1]
            means = sums / np.maximum(np.bincount(leaves, minlength=nodes), 1)[:, None]
            parts.append((np.maximum(tree.feature, 0), tree.threshold, children, means))
            roots.append(roots[-1] + nodes)
        return cls(np.array(roots[:-1]), *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def predict(self, x: Floats) -> Floats:
        """Each tree's values for each row, with the shape (rows, trees, targets)."""
        nodes, rows = np.tile(self.roots, (len(x), 1)), np.arange(len(x))[:, None]
        for _ in range(DEEPEST):
            onward = self.children[nodes, (x[rows, self.columns[nodes]] > self.thresholds[nodes]).view(np.uint8)]
            if (onward == nodes).all():
                break
            nodes = onward
        return self.values[nodes]
