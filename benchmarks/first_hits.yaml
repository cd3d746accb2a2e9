# The sphere, read out as each sensor's first time and total charge. Judge the run with benchmarks/against_exact.py.
simulate:
  events: 200000
  readout: {first_hits: true}

train: {epochs: 4, steps_per_epoch: 2000, batch_size: 2048}

reconstruct: {estimator: posterior}

test: {events: 1000, exact: true}
