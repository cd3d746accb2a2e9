# Two parameters: a source in a plane flashes at a known time, and five sensors on a line see it.
detector: {layout: line, count: 5, spacing: 2.5}

hypothesis:
  parameters: [x, y]
  constants: {energy: 7.5}  # about 20 hits from (2, 3)

simulate:
  events: 300000
  source: {shape: box, centre: [0, 3.5, 0], size: [6, 2.5, 0], hits: [0, 10000]}
  light: {jitter: 1}

train: {method: ratios, epochs: 4, steps_per_epoch: 2000, batch_size: 2048}

reconstruct: {estimator: posterior}

test:
  events: 500
  source: {hits: [3, 10000]}
  exact: true
  up_close: 6
  showcase: {x: 2, y: 3}
