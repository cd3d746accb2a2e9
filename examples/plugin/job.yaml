# Trains on the plugin's simulator, and fits data.jsonl with its term. sensors.csv lists the sphere's sensors.
hypothesis:
  parameters: [x, y, z, t, energy]

simulate:
  events: 20000
  simulator: lantern
  options: {photons: 10}
  source: {size: [7, 7, 7]}

train: {epochs: 2, steps_per_epoch: 1000, batch_size: 1024}

test:
  inputs: {files: data.jsonl, geometry: sensors.csv, options: {tick: 0.5}}

reconstruct:
  terms: [{use: camera, width: 0.02}]
