# NuBench: train on its own training selection, and fit its test selection. Copy this file, with `rayfree init NAME
# --recipe nubench`, into the folder of one downloaded data set, and put that detector's geometry table beside it.
inputs:
  files: [merged/merged.db]
  hits: merged_photons
  geometry: geometry.parquet
  select: selections/train_selection.parquet
  estimate_time: true  # the files have no vertex time

hypothesis:
  classes: {column: is_track, names: [cascade, track]}

test:
  inputs:
    files: [merged/merged.db]
    hits: pulses_no_noise
    geometry: geometry.parquet
    select: selections/test_selection.parquet
    estimate_time: true

reconstruct: {estimator: posterior}
