# Where should 20 strings stand? A model of rates is trained on a grid, and the strings then follow its gradient.
# With a model of your own, give design.model, and leave out `detector`, `simulate` and `train`.
detector: {layout: grid, count: 6, spacing: 12}

simulate:
  events: 100000
  source:
    shape: sphere
    size: [90, 90, 90]     # so that the model knows every distance within the bounds below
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

test: {exact: true}

design:
  source: {shape: sphere, size: [22, 22, 22], energy: [10, 50], hits: [20, 100000]}
  strings: 20
  count: 10
  bounds: {shape: cylinder, size: [45, 45, 35]}
  least_distance: 2
  restarts: 2
  steps: 300
  events_per_step: 64
