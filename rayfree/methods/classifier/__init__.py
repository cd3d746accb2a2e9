"""The classifier, which tells classes apart by the residuals of their maxima."""
