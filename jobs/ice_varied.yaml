# The optics as nuisances, for `rayfree train --from`: docs/systematics.md walks through it.
hypothesis:
  nuisances: [dom_efficiency, scattering, absorption]

train: {epochs: 2, steps_per_epoch: 3000}
