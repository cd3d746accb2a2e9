# Run this with `rayfree run FILE --out DIR`. Units are m, ns, GeV and rad; paths count from this file's folder.
seed: 0

# Events come from `simulate`, or from your own files. For those, delete `detector` and `simulate`, and use:
# inputs:
#   files: [mc/*.root]        # RAT-PAC, KM3NeT, Prometheus, GraphNeT, plain tables of hits, and more
#   geometry: sensors.csv     # where the files do not list the sensors
#   truth: truth.csv          # for plain tables
#   map: {time: t_hit}        # our name for a column, and yours

detector:
  layout: sphere              # or grid, strings, line, cylinder, file
  radius: 10

simulate:
  events: 200000
  source:
    shape: sphere             # or cylinder, box
    size: [10, 10, 10]        # half the extent along x, y and z
    energy: [1, 12]

hypothesis:
  # Leave out inelasticity for a point-like particle. Any other name is a numeric column of your truth.
  parameters: [x, y, z, t, azimuth, zenith, energy, inelasticity]

train:
  # The nets' settings follow from the events. `rayfree info MODEL` shows what was chosen.
  epochs: 5
  steps_per_epoch: 2000

reconstruct:
  estimator: posterior        # or mle, fast, particles

test:
  events: 1000                # fitted for the report
