# A real geometry with noise and two kinds of sensor. orca.geo is among Prometheus's geometry files:
#   rayfree run benchmarks/orca.yaml --set detector.file=PATH/orca.geo --out out/orca
# For the exact fit of the same photons, `simulate` twice with one --seed, once with --set simulate.readout.merge=0.
detector:
  layout: file
  file: orca.geo
  kinds:
    - {name: down, facing: [0, 0, -1]}
    - {name: up, facing: [0, 0, 1]}

simulate:
  events: 100000
  source: {shape: cylinder, centre: [0, 0, 95], size: [100, 100, 95], contained: false, energy: [10, 100], hits: [3, 5000]}
  light: {kind_efficiency: {up: 1.5}}
  readout: {noise_rate: 1000, window: 4000, merge: 10}

train: {epochs: 5, steps_per_epoch: 3000, batch_size: 2048, calibration_events: 1000}

test: {events: 500}
