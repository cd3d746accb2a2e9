# Neutrinos in a layered medium, from three plain tables: docs/ice.md walks through it.
hypothesis:
  classes: {column: is_track, names: [cascade, track]}

train: {epochs: 8, steps_per_epoch: 4000}
