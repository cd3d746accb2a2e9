# Muons in KM3NeT's ORCA, from its geometry alone: docs/telescopes.md walks through it.
#   rayfree run jobs/orca.yaml --set detector.file=ORCA.detx --out orca
detector: {layout: file, file: orca.detx}
hypothesis: {source: line}
simulate:
  events: 24000
  source: {shape: cylinder, margin: 40, energy: [10, 3000], spectrum: log_uniform, hits: [12, 100000]}
  telescope: {medium: orca, sensor: km3net, starting: 0.25, dead_pmts: 0.03, dead_modules: 0.02, clock_error: 1}
train: {epochs: 3, steps_per_epoch: 4000, proposal_steps: 0, time_components: 3, features: {absolute: false}}
test: {events: 500}
