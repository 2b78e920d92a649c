"""Random effects, integrated out by adaptive quadrature or by Laplace's approximation."""
