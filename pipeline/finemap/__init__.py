"""Fine-mapping: loci, their credible sets and PIPs, and intervals for their effects."""
