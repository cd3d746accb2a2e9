# The paper's sphere: 162 sensors at 10 m, a contained track with a cascade, per-sensor nets.
detector: {layout: sphere, radius: 10, subdivisions: 4}

simulate:
  events: 1000000
  source: {shape: sphere, size: [10, 10, 10], energy: [1, 12], hits: [3, 1000]}

train: {method: ratios, epochs: 6, steps_per_epoch: 4000}

reconstruct: {estimator: mle}  # as in the paper

test: {events: 2000, exact: true}
