"""The paper's method: classifiers learn likelihood ratios."""
