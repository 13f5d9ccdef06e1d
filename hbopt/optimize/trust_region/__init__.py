"""Trust-region methods on a vector of errors: minimax, one-sided l1, Huber and smoothed yield."""
