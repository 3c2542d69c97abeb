"""From tables to traits: the samples, the coding, the covariates and the folds."""
