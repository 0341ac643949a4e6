"""Choose a few columns that explain a target, by stepwise search on an information criterion."""

from __future__ import annotations

import numpy as np

_NEGLIGIBLE = 3e-5**2  # a term must explain this share of the target's square, however clean the data are
_COLLINEAR = 1e-9
_RIDGE = 1e-11  # keeps every set of columns factorable
_PATIENCE = 3  # terms added past the best score, since two may help where neither does alone


class _Search:
    """Columns and target have unit length. The score is `rows * log(residual) + the columns' prices`."""

    def __init__(self, gram: np.ndarray, moments: np.ndarray, rows: int, prices: np.ndarray, most: int) -> None:
        self.gram, self.moments, self.rows, self.prices, self.most = gram, moments, rows, prices, most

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
        best, least = chosen, self.score(chosen)
        while chosen and len(best) - len(chosen) < _PATIENCE:
            inverse, explained, residual = self._factor(chosen)
            loss = np.square(explained @ inverse) / np.square(inverse).sum(0)
            scores = self._score(residual + loss, len(chosen) - 1, self.prices[chosen].sum() - self.prices[chosen])
            chosen = np.delete(chosen, scores.argmin()).tolist()
            if scores.min() < least:
                best, least = chosen, scores.min()
        return best

    def improved(self, chosen: list[int], size: int) -> list[int]:
        """Add, prune, then swap single columns for as long as that helps."""
        least, failures = self.score(chosen), 0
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


def select_terms(
    columns: np.ndarray, targets: np.ndarray, tier_sizes: list[int], earlier: list[list[int]]
) -> list[list[int]]:
    """For each of `targets` (k, n), the indices of the `columns` (K, n) to keep.

    Columns come in tiers, simplest first. One from a later tier was picked among more, so it must explain more.
    The `earlier` choice for each target is one more place from which to search.
    """
    rows, ends = columns.shape[1], np.cumsum(tier_sizes)
    gram = columns @ columns.T
    lengths = np.maximum(np.sqrt(gram.diagonal()), 1e-150)
    gram = gram / np.outer(lengths, lengths) + _RIDGE * np.eye(len(gram))
    prices = np.log(rows) + np.repeat(2 * np.log(ends) + 3 * np.arange(len(ends)), tier_sizes)
    # The tiny slope settles ties, between columns that are equal on the data, for the earlier one.
    prices += 1e-3 * np.arange(len(prices))
    most = min(max(30, tier_sizes[0] + 10), rows // 3)
    choices = []
    for target, start in zip(targets, earlier):
        moments = columns @ target / (lengths * max(np.linalg.norm(target), 1e-150))
        search, best = _Search(gram, moments, rows, prices, most), list[int]()
        for size in ends if target.any() else ():
            starts = ([[], best] if best else [best]) + [start[:most]] * bool(start and size == ends[-1])
            best = min([best, *(search.improved(each, size) for each in starts)], key=search.score)
            if search.is_exact(best) and len(best) <= 6:
                break
        choices.append(sorted(best))
    return choices
