"""The negative binomial's theta, by maximum likelihood jointly with the coefficients."""
