"""One variant at a time: marginal tests with LOCO, and the threshold for an error rate."""
