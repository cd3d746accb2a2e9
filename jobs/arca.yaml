# The brightest muons in KM3NeT's ARCA, from its geometry alone: see docs/telescopes.md.
#   rayfree run jobs/arca.yaml --set detector.file=ARCA.datx --out arca
detector: {layout: file, file: arca.detx}
hypothesis: {source: line}
simulate:
  events: 1400
  source: {shape: cylinder, margin: 50, energy: [1.0e+5, 2.0e+9], spectrum: log_uniform, hits: [200, 1000000]}
  telescope: {medium: arca, sensor: km3net, window: 16000, dead_pmts: 0.1, dead_modules: 0.05, clock_error: 3}
train: {epochs: 2, steps_per_epoch: 2000, validation_share: 0.3, calibration_events: 200, time_components: 3, features: {absolute: false}}
test: {events: 30}
