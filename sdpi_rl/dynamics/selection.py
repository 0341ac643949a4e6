"""Choose a few columns that explain a target, by stepwise search on an information criterion."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_NEGLIGIBLE = 3e-5**2  # a term must explain this share of the target's square, however clean the data are
_COLLINEAR = 1e-9  # a column with less than this share of its own adds only rounding
_RIDGE = 1e-11  # keeps every set of columns factorable
_PATIENCE = 3  # terms added past the best score, since two may help where neither does alone


class Search:
    """Columns and target have unit length. The score is `rows * log(residual) + the columns' prices`."""

    def __init__(self, gram: np.ndarray, moments: np.ndarray, rows: int, prices: np.ndarray, most: int) -> None:
        self.gram = gram
        self.moments = moments
        self.rows = rows
        self.prices = prices
        self.most = most

    def _score(self, residual: np.ndarray | float, count: int, price: np.ndarray | float) -> np.ndarray:
        return self.rows * np.log(np.maximum(residual, 0) + (count + 1) * _NEGLIGIBLE) + price

    def _factor(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        inverse = np.linalg.inv(np.linalg.cholesky(self.gram[np.ix_(chosen, chosen)]))
        explained = inverse @ self.moments[chosen]
        return inverse, explained, 1 - explained @ explained

    def score(self, chosen: list[int]) -> float:
        return float(self._score(self._factor(chosen)[2], len(chosen), self.prices[chosen].sum()))

    def is_exact(self, chosen: list[int]) -> bool:
        return self._factor(chosen)[2] < _NEGLIGIBLE

    def grown(self, chosen: list[int], size: int) -> tuple[list[int], float]:
        """With the best of the first `size` columns added. The score is infinite when none is left."""
        inverse, explained, residual = self._factor(chosen)
        overlap = inverse @ self.gram[chosen, :size]
        fresh = self.gram.diagonal()[:size] - np.square(overlap).sum(0)
        gain = np.square(self.moments[:size] - explained @ overlap) / np.maximum(fresh, _COLLINEAR)
        scores = self._score(residual - gain, len(chosen) + 1, self.prices[chosen].sum() + self.prices[:size])
        scores[fresh < _COLLINEAR] = scores[chosen] = np.inf
        return [*chosen, int(scores.argmin())], float(scores.min())

    def pruned(self, chosen: list[int]) -> list[int]:
        """The best set met while removing the least useful column, again and again."""
        best = chosen
        least = self.score(chosen)
        while chosen and len(best) - len(chosen) < _PATIENCE:
            inverse, explained, residual = self._factor(chosen)
            loss = np.square(explained @ inverse) / np.square(inverse).sum(0)
            scores = self._score(residual + loss, len(chosen) - 1, self.prices[chosen].sum() - self.prices[chosen])
            chosen = np.delete(chosen, scores.argmin()).tolist()
            if scores.min() < least:
                best = chosen
                least = scores.min()
        return best

    def improved(self, chosen: list[int], size: int) -> list[int]:
        """Add, prune, then swap single columns for as long as that helps."""
        least = self.score(chosen)
        failures = 0
        while len(chosen) < self.most and failures < _PATIENCE:
            larger, score = self.grown(chosen, size)
            if score == np.inf:
                break
            chosen, least, failures = larger, min(score, least), 0 if score < least else failures + 1
        chosen = self.pruned(chosen)
        while 0 < len(chosen) <= 10:
            swaps = [self.grown([k for k in chosen if k != out], size) for out in chosen]
            swapped, score = min(swaps, key=lambda swap: swap[1])
            if score > self.score(chosen) - 0.5:
                break
            chosen = self.pruned(swapped)
        return chosen


def prices_of(tier_sizes: list[int], rows: int) -> np.ndarray:
    """What each column must gain to be kept. One from a later tier was picked among more, so it must gain more."""
    ends = np.cumsum(tier_sizes)
    # The tiny slope settles ties, between columns that are equal on the data, for the earlier one.
    return (
        np.log(rows) + np.repeat(2 * np.log(ends) + 3 * np.arange(len(ends)), tier_sizes) + 1e-3 * np.arange(ends[-1])
    )


def searches(columns: np.ndarray, targets: np.ndarray, prices: np.ndarray, most: int) -> Iterator[Search]:
    """A search among `columns` (K, n) for each of `targets` (k, n), keeping at most `most` of them."""
    rows = columns.shape[1]
    gram = columns @ columns.T
    lengths = np.maximum(np.sqrt(gram.diagonal()), 1e-150)
    gram = gram / np.outer(lengths, lengths) + _RIDGE * np.eye(len(gram))
    for target in targets:
        moments = columns @ target / (lengths * max(np.linalg.norm(target), 1e-150))
        yield Search(gram, moments, rows, prices, min(most, rows // 3))


def through_tiers(search: Search, tier_sizes: list[int], earlier: list[int]) -> list[int]:
    """The best set found as each tier is let in, starting afresh, from the best so far, and at last from `earlier`."""
    best: list[int] = []
    for size in np.cumsum(tier_sizes):
        starts = ([[], best] if best else [best]) + [earlier] * bool(earlier and size == sum(tier_sizes))
        best = min([best, *(search.improved(start, size) for start in starts)], key=search.score)
        if search.is_exact(best) and len(best) <= 6:
            break
    return best
