# The sphere at a small size: a few minutes on a laptop. docs/settings.md lists every setting.
detector: {layout: sphere, radius: 10, subdivisions: 4}

simulate:
  events: 200000
  source: {shape: sphere, size: [10, 10, 10], energy: [1, 12], hits: [3, 1000]}

train:
  method: ratios
  epochs: 5
  steps_per_epoch: 2000
  batch_size: 2048
  proposal_tokens: 24

reconstruct: {estimator: posterior}

test: {events: 300, exact: true}
