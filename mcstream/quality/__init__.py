"""How near a result is to the truth: the measures, and scenes whose truth is known."""
