# Which grid should we build? One model of rates serves 5 × 5 × 5 grids at every spacing.
# To compare your own files: sweep `test.detector` over entries such as {layout: file, file: mine.csv}.
detector: {layout: grid, count: 6, spacing: 12}

simulate:
  events: 100000
  source:
    shape: sphere
    size: [90, 90, 90]     # further than a vertex gets from a sensor of the widest grid
    core: 40
    contained: false
    energy: [5, 50]
    spectrum: log_uniform
    hits: [0, 100000]      # dark events too: a cut would bias the rates

train:
  method: rates
  epochs: 3
  steps_per_epoch: 4000
  batch_size: 2048
  features: {softening: 0.3}

reconstruct: {estimator: posterior, effective_samples: 50}

test:
  events: 600
  detector: {layout: grid, count: 5}
  # Larger than the densest grid, and smaller than the widest.
  source: {shape: box, size: [12, 12, 12], core: null, contained: true, energy: [10, 50], spectrum: uniform, hits: [20, 100000]}
  source_as_prior: true
  exact: true

sweep:
  over:
    test.detector.spacing: [2.5, 3.5, 5, 7, 9, 11]
