"""Remake the weights of `mc-plus` and `mc-max`: see docs/model-card.md."""
