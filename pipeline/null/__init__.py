"""What a predictor is tested against: the covariates, and the joint fit of those selected."""
