"""The one reader of phenotype, covariate, sample and predictor tables."""
