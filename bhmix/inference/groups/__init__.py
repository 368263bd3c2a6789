"""What a population's proportions are: by group, and as they follow covariates."""
