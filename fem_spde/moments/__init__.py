"""The methods that compute the mean, the covariance and the cross-covariance of a level."""
