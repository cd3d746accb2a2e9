# Which nets are good enough? Optuna searches, weak trials are stopped, and the winner is written to best.yaml.
# On a cluster, raise sweep.trials; train.workers above 1 makes each trial a Ray Train run.
detector: {layout: sphere, radius: 10, subdivisions: 4}

simulate:
  events: 200000
  source: {shape: sphere, size: [10, 10, 10], energy: [1, 12], hits: [3, 1000]}

train: {method: ratios, epochs: 4, steps_per_epoch: 1500}

reconstruct: {estimator: mle}  # as in the paper

test: {events: 2000}

sweep:
  trials: 10
  early_stopping: true
  over:
    train.hitnet.depth,train.chargenet.depth: {distribution: integer, low: 2, high: 4}
    train.hitnet.width,train.chargenet.width: [16, 24, 32, 48]
    train.learning_rate: {distribution: log_uniform, low: 1e-3, high: 2e-2}
    train.batch_size: [512, 1024, 2048]
    train.chargenet.loss: [poisson, classifier]
