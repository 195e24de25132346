"""The steps that find the coefficients for given λ, where one solve is not enough."""
