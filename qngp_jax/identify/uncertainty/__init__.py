"""What is measured at an estimate: noise, curvature, ridges and boundaries."""
