"""Learned fits against exact ones of the same events.

python benchmarks/against_exact.py RESULTS EXACT_RESULTS
"""

import sys

import numpy as np

from rayfree.analysis.results import Results
from rayfree.analysis.verdict import judge


def main(ours: Results, exact: Results) -> None:
    assert ours.rows.true_x.equals(exact.rows.true_x), "the results are not of the same events"
    resamples = np.random.default_rng(0).integers(len(ours.rows), size=(200, len(ours.rows)))
    print(
        f"{len(ours.rows):,} events. Median error, learned and exact; their ratio; and that of the "
        f"90th percentiles"
    )
    for (name, learned), best in zip(ours.errors().items(), exact.errors().values(), strict=True):
        median, tail = np.quantile(learned, [0.5, 0.9]) / np.quantile(best, [0.5, 0.9])
        spread = np.std(np.median(learned[resamples], axis=1) / np.median(best[resamples], axis=1))
        print(
            f"{name:13} {np.median(learned):8.3g} {np.median(best):8.3g}   {median:.2f} ± "
            f"{spread:.2f}   {tail:.2f}"
        )
    for results in (ours, exact):
        bias = np.log(results.rows.energy / results.rows.true_energy).mean()
        print(f"{results.label}: mean ln(E / true E) {bias:+.3f};", results.summary())
        if results.about["estimator"] == "posterior":
            print(
                {
                    name: f"{held['68%']:.1%}, {held['90%']:.1%}"
                    for name, held in judge(results).coverage.items()
                }
            )


if __name__ == "__main__":
    main(Results.load(sys.argv[1], "learned"), Results.load(sys.argv[2], "exact"))
