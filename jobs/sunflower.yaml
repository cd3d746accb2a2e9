# A neutrino telescope: 35 strings of 20 sensors in a sunflower pattern. Tracks may leave.
detector: {layout: strings, strings: 35, string_spacing: 12, count: 20, spacing: 7}

simulate:
  events: 150000
  source: {shape: cylinder, size: [70, 70, 66.5], contained: false, energy: [10, 120], hits: [3, 2000]}

train:
  epochs: 4
  steps_per_epoch: 4000
  batch_size: 2048
  calibration_events: 1000

reconstruct: {estimator: posterior}

test:
  events: 100
  exact: true
  # 100 GeV, two thirds of it in the cascade
  showcase: {x: -20, y: 10, z: 15, t: 0, azimuth: 3.0, zenith: 1.2, energy: 100, inelasticity: 0.667}
