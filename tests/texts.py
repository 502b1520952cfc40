"""A synthetic corpus. The benchmarks draw it too."""

import numpy as np


def zipf_texts(n_texts, shares=(0.65, 0.35), n_words=6000, length=25, tilt=0.8, seed=0):
    """Return texts whose words follow a Zipf law that each class tilts, and their classes."""
    rng = np.random.default_rng(seed)
    laws = np.exp(tilt * rng.normal(size=(len(shares), n_words))) / np.arange(10, n_words + 10)
    y = rng.choice(len(shares), n_texts, p=shares)
    drawn = (rng.choice(n_words, length, p=laws[label] / laws[label].sum()) for label in y)
    return np.array([" ".join(f"w{word}" for word in words) for words in drawn]), y
