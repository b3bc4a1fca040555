"""Choose a kernel from a small family, by the training data alone."""
