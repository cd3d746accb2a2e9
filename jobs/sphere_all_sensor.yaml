# The sphere with all-sensor nets: HitNet learns where hits land too, and ChargeNet sees only the total charge.
detector: {layout: sphere, radius: 10, subdivisions: 4}

simulate:
  events: 1000000
  source: {shape: sphere, size: [10, 10, 10], energy: [1, 12], hits: [3, 1000]}

train:
  method: ratios
  formulation: all_sensor
  epochs: 4
  steps_per_epoch: 4000
  batch_size: 2048

reconstruct: {estimator: mle}  # as in the paper

test: {events: 2000, exact: true}
