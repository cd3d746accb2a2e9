"""The method of rates: the nets learn each sensor's expected charge and its density in time."""
