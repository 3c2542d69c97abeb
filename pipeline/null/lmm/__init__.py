"""The linear mixed model: the GRM, REML, PQL under a link, and Krylov solves."""
