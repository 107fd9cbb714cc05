"""Product kernels, their input warp and their integrals."""
