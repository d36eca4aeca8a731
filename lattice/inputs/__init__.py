"""What feeds cells: couplings, stimuli and noise, and the `Network` that names them."""
