# Which grid should we build? One model, trained on a single sensor, serves 5 × 5 × 5 grids at every spacing.
# To compare your own files: sweep `test.detector` over entries such as {layout: file, file: mine.csv}.
detector: {layout: grid, count: 1}

simulate:
  events: 2000000
  events_per_part: 65536
  source:
    shape: sphere
    size: [180, 180, 180]  # as far as a fit in the widest grid can get from a sensor
    core: 3                # even near the sensor, as in a grid, and ever thinner further out
    contained: false
    energy: [0.5, 50]
    spectrum: log_uniform
    hits: [0, 3000]        # dark events too: a cut would bias the nets

train: {epochs: 7, steps_per_epoch: 4000, batch_size: 2048}

reconstruct: {effort: 2}

test:
  events: 2000
  detector: {layout: grid, count: 5}
  source: {shape: box, size: [5, 5, 5], contained: true, energy: [1, 10], spectrum: uniform, hits: [4, 100000]}
  exact: true

sweep:
  over:
    test.detector.spacing: [2.5, 5, 7.5, 10, 15, 20]
