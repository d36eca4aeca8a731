"""neurolattice beside its peers, on the workloads of the studies: make bench"""
