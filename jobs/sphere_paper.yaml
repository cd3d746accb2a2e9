# The paper's own layer sizes and optimiser. It needs GPUs and hours; jobs/sphere.yaml is as accurate.
# For its all-sensor nets, set the formulation, and a ChargeNet of 13 layers of 150.
detector: {layout: sphere, radius: 10, subdivisions: 4}

simulate:
  events: 1000000
  source: {shape: sphere, size: [10, 10, 10], energy: [1, 12], hits: [3, 1000]}

train:
  method: ratios
  hitnet: {depth: 14, width: 250}
  chargenet: {depth: 14, width: 250, loss: classifier}
  learning_rate: 1e-4
  schedule: constant
  batch_size: 4096
  epochs: 10
  steps_per_epoch: 40000  # about one true and one shuffled pair for each training hit

reconstruct: {estimator: mle}  # as in the paper

test: {events: 2000, exact: true}
