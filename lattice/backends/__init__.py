"""What a back end is asked to run, the two back ends, and the choice between them."""
