"""What is done to the samples: the steps, and the demosaicking methods."""
