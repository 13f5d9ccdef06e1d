"""Small signals about the operating point: AC, S-parameters, noise, poles and zeros."""
