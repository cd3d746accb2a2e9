# A ton-scale tank of water-based liquid scintillator, at four concentrations. Files are in m and GeV.
detector: {layout: cylinder, radius: 0.9, height: 1.8, count: 8, spacing: 0.22, top_coverage: 0.4, caps: rings}

hypothesis:
  parameters: [x, y, z, t, azimuth, zenith, energy]

simulate:
  events: 200000
  tank: {concentration: 5}
  readout: {noise_rate: 10000, window: 100}
  source: {shape: cylinder, size: [0.7, 0.7, 0.7], energy: [0.0005, 0.004], hits: [0, 100000]}

train:
  epochs: 4
  steps_per_epoch: 2000
  batch_size: 2048
  calibration_events: 2000

reconstruct: {estimator: mle}  # as in the paper

test:
  events: 8000
  # Y-90 above 1.5 MeV, 30 cm above the centre: at the centre, any fit that shrinks inward would look good.
  source: {centre: [0, 0, 0.3], size: [0, 0, 0], spectrum: y90, energy: [0.0015, 0.00228]}

sweep:
  seeds: 1  # the study draws curves, and seeks no winner
  over:
    simulate.tank.concentration: [1, 2.5, 5, 10]
