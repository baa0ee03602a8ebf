"""GMM for the user's own moments."""
