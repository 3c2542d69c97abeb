"""The variants that a run uses: by id, region, allele count and imputation quality."""
