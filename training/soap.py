"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of a layer's gradients.

Neighbouring pixels are so alike that plain Adam crawls, and the layers are so small that eigenvectors cost little.
"""

import torch

MOMENTUM = 0.95
MEMORY = 0.99
DECAY = 0.03


class Soap:
    """The optimiser of one layer, seen as (group, output, term). A term is one input channel at one of nine places.

    Each group of outputs has its own statistics, and its own terms that pruning has `kept`.
    """

    def __init__(self, layer: torch.Tensor, outputs: int) -> None:
        self.layer, self.steps = layer, 0
        groups, terms = len(layer) // outputs, layer[0].numel()
        self.mean, self.square = torch.zeros(2, groups, outputs, terms)
        self.left, self.rows = torch.zeros(2, groups, outputs, outputs)
        self.right, self.columns = torch.zeros(2, groups, terms, terms)
        self.kept = torch.ones(groups, terms, dtype=torch.bool)

    @property
    def weights(self) -> torch.Tensor:
        return self.layer.detach().view(self.mean.shape)

    def step(self, rate: float, refresh: bool) -> None:
        """Move the weights against their gradient, and clear it. `refresh` asks for new eigenvectors."""
        gradient = self.layer.grad.reshape(self.mean.shape) * self.kept[:, None]
        self.layer.grad = None
        self.steps += 1
        self.left.baddbmm_(gradient, gradient.mT, beta=MEMORY, alpha=1 - MEMORY)
        self.right.baddbmm_(gradient.mT, gradient, beta=MEMORY, alpha=1 - MEMORY)
        if refresh:
            self._refresh()
        mean = self.mean.lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM**self.steps)
        mean, gradient = (torch.cat([self.rows.mT @ mean, self.rows.mT @ gradient], 1) @ self.columns).chunk(2, 1)
        spread = (self.square.lerp_(gradient**2, 1 - MEMORY) / (1 - MEMORY**self.steps)).sqrt() + 1e-8
        self.weights.mul_(1 - rate * DECAY).sub_(self.rows @ (mean / spread) @ self.columns.mT, alpha=rate)

    def _refresh(self) -> None:
        """Eigenvalues come sorted, so the running squares still suit the new basis."""
        self.rows = torch.linalg.eigh(self.left.double())[1].float()
        self.columns.zero_()
        for columns, right, kept in zip(self.columns, self.right, self.kept, strict=True):
            columns[kept, : kept.sum()] = torch.linalg.eigh(right[kept][:, kept].double())[1].float().flip(1)
