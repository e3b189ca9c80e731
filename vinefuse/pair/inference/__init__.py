"""What the derivatives of wired pairs give: a joint fit, and the covariance of the estimates."""
