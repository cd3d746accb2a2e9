# The sphere, with only events of 15 hits or more. The test events lie near that threshold.
# Judge the run with benchmarks/against_exact.py.
simulate:
  events: 200000
  source: {hits: [15, 1000]}

train: {epochs: 4, steps_per_epoch: 2000, batch_size: 2048}

reconstruct: {estimator: posterior}

test: {events: 500, exact: true, source: {hits: [15, 20]}}
