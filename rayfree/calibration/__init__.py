"""What is measured on fitted events: widths of intervals, odds of classes, sensors' offsets."""
