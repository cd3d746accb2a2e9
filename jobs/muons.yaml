# TeV muons that cross a telescope, from three plain tables: docs/muons.md walks through it.
train: {epochs: 2, steps_per_epoch: 3500}
