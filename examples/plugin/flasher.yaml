# Learns to fit a flasher's place, time, brightness and pulse width.
hypothesis: {source: flasher}

simulate:
  events: 40000
  simulator: flasher_light
  source: {size: [7, 7, 7], energy: [1, 5], ranges: {width: [5, 50]}}

train: {method: rates, epochs: 2, steps_per_epoch: 1500, batch_size: 1024}

reconstruct: {estimator: posterior}

test: {events: 300}
