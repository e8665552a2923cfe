"""Drop the terms that the loss misses least, and let the others make up for them (Optimal Brain Surgeon).

The optimiser's running products of gradients stand in for the loss's curvature.
"""

import numpy as np

from training.soap import Soap

DAMPING = 1e-3
FEWEST = 4  # terms that each group keeps


def prune(optimisers: list[Soap], terms: int) -> None:
    """Leave that many terms in all the layers together."""
    excess = sum(int(optimiser.kept.sum()) for optimiser in optimisers) - terms
    if excess <= 0:
        return
    groups = [_Group(optimiser, index) for optimiser in optimisers for index in range(len(optimiser.kept))]
    for _ in range(excess):
        min(groups, key=lambda group: group.costs.min()).drop_cheapest()


class _Group:
    """Views of one group's weights and mask, with what the loss of each term would cost."""

    def __init__(self, optimiser: Soap, index: int) -> None:
        self.weights, self.kept = optimiser.weights[index].numpy(), optimiser.kept[index].numpy()
        self.terms = np.flatnonzero(self.kept)
        left, right = optimiser.left[index].double().numpy(), optimiser.right[index].double().numpy()
        right = right[np.ix_(self.terms, self.terms)]
        self.left = left / (left.trace() + 1e-30)
        self.inverse = np.linalg.inv(right + np.diag(DAMPING * right.diagonal() + 1e-20))
        self._price()

    def drop_cheapest(self) -> None:
        cheapest = self.costs.argmin()
        term, others = self.terms[cheapest], np.arange(len(self.terms)) != cheapest
        shares = self.inverse[cheapest] / self.inverse[cheapest, cheapest]
        self.weights[:, self.terms] -= np.outer(self.weights[:, term], shares)
        self.weights[:, term], self.kept[term] = 0, False
        self.inverse = (self.inverse - np.outer(self.inverse[cheapest], shares))[np.ix_(others, others)]
        self.terms = self.terms[others]
        self._price()

    def _price(self) -> None:
        weights = self.weights[:, self.terms]
        self.costs = (weights * (self.left @ weights)).sum(axis=0) / self.inverse.diagonal()
        if len(self.terms) <= FEWEST:
            self.costs[:] = np.inf
